defaults: [_base, _self_]

id: pooled_kfold
_target_: bistable_dl.evaluation.PooledKFold
folds: 10
within: null  # a column, such as condition: separate folds inside each of its values
