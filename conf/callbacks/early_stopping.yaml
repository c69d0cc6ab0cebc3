# Stops when a validation score has stopped improving. The last weights are kept.
id: early_stopping
_target_: bistable_dl.training.Callback
code: pytorch_lightning.callbacks:EarlyStopping
options: {monitor: val_loss, mode: min, patience: 5}
