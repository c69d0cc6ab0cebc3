defaults: [_base, _self_]

id: transfer
_target_: bistable_dl.evaluation.Transfer
held_out: 0.3          # the last share of the source's own trials, tested for the diagonal
train_per_class: null  # or train on this many random trials a class, and test the rest
