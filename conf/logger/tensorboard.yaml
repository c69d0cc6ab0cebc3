id: tensorboard  # view with: tensorboard --logdir runs
_target_: bistable_dl.results.tracking.TensorBoard
