# What scheduler=package.module:Name stands for: a torch scheduler.
id: own
_target_: bistable_dl.training.Scheduler
code: null
options: null  # its own arguments
interval: epoch  # or step
monitor: null  # the logged value that it watches, if any
