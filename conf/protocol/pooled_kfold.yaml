defaults: [_base, _self_]

id: pooled_kfold
_target_: bistable_dl.evaluation.PooledKFold
folds: 10
