# Multiplies the rate by gamma after every step_size epochs.
id: step
_target_: bistable_dl.training.Scheduler
code: torch.optim.lr_scheduler:StepLR
options: {step_size: 10, gamma: 0.3}
interval: epoch
