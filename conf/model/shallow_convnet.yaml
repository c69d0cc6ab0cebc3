# @package _global_
# braindecode's ShallowFBCSPNet (Schirrmeister et al. 2017): learned band power.
defaults:
  - override /optimizer: adamw

model:
  id: shallow_convnet
  _target_: bistable_dl.training.ShallowConvNetDecoder
  filters: 40           # temporal filters, and as many spatial ones
  kernel_seconds: 0.1   # length of the temporal filters
  pool_seconds: 0.3     # power is averaged over this long...
  stride_seconds: 0.06  # ...this often
  dropout: 0.5
  scaling: global       # by the training set's deviation; or channel, or unit_range
  recipes:
    adamw: {epochs: 30, lr: 1e-2}
  space:
    model:
      dropout: {choices: [0.25, 0.5]}
      filters: {choices: [16, 40]}
    optimizer:
      lr: {low: 1e-3, high: 3e-2, log: true}
