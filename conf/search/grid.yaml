defaults: [_base, _self_]

id: grid
_target_: bistable_dl.evaluation.GridSearch
points: 3     # values taken from a range
prune: false  # abandon a candidate whose inner folds so far are below the median
