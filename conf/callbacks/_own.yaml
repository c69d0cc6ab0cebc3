# What FILE.py:Name in callbacks=[...] stands for: a Lightning callback.
id: own
_target_: bistable_dl.training.Callback
code: null
options: null  # its own arguments
