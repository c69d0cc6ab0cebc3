validation: 0.2         # share of each training part, for decoders that stop or choose on it
always_validate: false  # hold it out for any decoder, to get a validation score
fold: null              # run only this fold, counted from 0
gap: 0                  # trials of a recording left unused between training and test trials
permutations: 0         # test against chance by this many refits on permuted labels (19 or more)
