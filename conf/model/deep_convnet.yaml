# @package _global_
# braindecode's Deep4Net (Schirrmeister et al. 2017).
defaults:
  - override /optimizer: adamw

model:
  id: deep_convnet
  _target_: bistable_dl.training.DeepConvNetDecoder
  filters: 25           # in the first of four blocks; each further block doubles them
  kernel_seconds: 0.04  # at least 3 samples; pools and kernels shrink to fit short trials
  dropout: 0.5
  scaling: global       # by the training set's deviation; or channel, or unit_range
  recipes:
    adamw: {epochs: 30, lr: 1e-2}
  space:
    model:
      dropout: {choices: [0.25, 0.5]}
      filters: {choices: [12, 25]}
    optimizer:
      lr: {low: 1e-3, high: 3e-2, log: true}
