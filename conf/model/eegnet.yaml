# @package _global_
# braindecode's EEGNet (Lawhern et al. 2018).
defaults:
  - override /optimizer: adamw

model:
  id: eegnet
  _target_: bistable_dl.training.EEGNetDecoder
  filters: 8                # temporal filters (F1)
  depth: 2                  # spatial filters for each of them (D)
  kernel_seconds: 0.5       # length of the temporal filters
  pooled_rate: 32           # the first pooling comes down to this rate, and takes at least 4 samples
  dropout: 0.25
  batch_norm_momentum: 0.1  # braindecode's 0.01 lags too far behind on small studies
  scaling: global           # by the training set's deviation; or channel, or unit_range
  recipes:
    adamw: {epochs: 30, lr: 3e-3}
  space:
    model:
      dropout: {choices: [0.25, 0.5]}
      filters: {choices: [4, 8, 16]}
    optimizer:
      lr: {low: 1e-3, high: 1e-2, log: true}
