# Several studies on their common channels; each one's name is its trials' condition.
defaults: [_base, _self_]

id: combined
_target_: bistable_dl.studies.Combined

studies: null           # name -> its keys: {a:{data:physionet},b:{data:recordings,path:/study}}
same_subjects: false    # true: an id is the same person in every study
