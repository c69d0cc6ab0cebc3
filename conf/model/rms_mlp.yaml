# @package _global_
# Hramov et al. 2017: one small network applied to every sample, then the RMS over time.
defaults:
  - override /optimizer: lm

model:
  id: rms_mlp
  _target_: bistable_dl.training.RMSDecoder
  hidden: [19, 5]      # width of each hidden layer
  scaling: unit_range  # each trial and channel onto [-1, 1]; or global, or channel
  recipes:
    lm: {restarts: 10, max_iter: 25}
    scg: {max_iter: 300}
    adamw: {epochs: 100, lr: 0.05}
  space:
    model:
      hidden: {choices: [[5, 3], [10, 5], [19, 5]]}
    optimizer:
      weight_decay: {low: 1e-4, high: 1e-1, log: true}
