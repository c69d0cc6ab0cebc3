defaults: [_base, _self_]

id: optuna
_target_: bistable_dl.evaluation.OptunaSearch
trials: 20   # candidates in each outer fold
prune: true  # abandon a candidate whose inner folds so far are below the median
