# Does it run? One epoch of two batches.
id: fast
_target_: bistable_dl.training.Debug
trainer: {max_epochs: 1, limit_train_batches: 2, limit_val_batches: 2}
