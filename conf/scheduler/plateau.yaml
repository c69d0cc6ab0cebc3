# Multiplies the rate by factor when the validation loss has stopped falling.
id: plateau
_target_: bistable_dl.training.Scheduler
code: torch.optim.lr_scheduler:ReduceLROnPlateau
options: {factor: 0.3, patience: 3}
interval: epoch
monitor: val_loss
