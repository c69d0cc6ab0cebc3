# @package _global_
# What model=FILE.py:Name stands for: your own nn.Module or LightningModule.
defaults:
  - override /optimizer: adamw

model:
  id: own
  _target_: bistable_dl.training.OwnNetwork
  code: null
  options: null    # its own arguments, as in {width: 32}
  columns: []      # columns of the trial table for forward, as in [subject]
  scaling: global  # by the training set's deviation; or channel, or unit_range
