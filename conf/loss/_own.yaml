# What loss=FILE.py:Name stands for: a function or module of (logits, y).
id: own
_target_: bistable_dl.training.Loss
code: null
options: null  # its own arguments
