validation: 0.2         # share of each training part, for decoders that stop or choose on it
always_validate: false  # hold it out for any decoder, to get a validation score
fold: null              # run only this fold, counted from 0
