# Up to optimizer.lr, then down to almost nothing (Smith and Topin 2019).
id: one_cycle
_target_: bistable_dl.training.Scheduler
code: torch.optim.lr_scheduler:OneCycleLR
options: {pct_start: 0.3}
interval: step
