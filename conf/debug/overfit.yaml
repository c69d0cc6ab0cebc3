# Can it learn? 200 steps on one batch should bring the loss near zero.
id: overfit
_target_: bistable_dl.training.Debug
trainer: {max_epochs: 200, overfit_batches: 1}
