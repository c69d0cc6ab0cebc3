# @package _global_
# Any braindecode classifier of whole trials, by name.
defaults:
  - override /optimizer: adamw

model:
  id: braindecode
  _target_: bistable_dl.training.BraindecodeDecoder
  name: EEGITNet   # a class of braindecode.models
  options: null    # its own arguments, as in {drop_prob: 0.5}; lengths there are in samples
  scaling: global  # by the training set's deviation; or channel, or unit_range
  recipes:
    adamw: {epochs: 30, lr: 1e-3}
  space:
    optimizer:
      lr: {low: 1e-4, high: 1e-2, log: true}
      weight_decay: {low: 1e-3, high: 1, log: true}
