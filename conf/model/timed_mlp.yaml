# @package _global_
# The RMS network with cosines of time as further inputs, so it can tell early from late.
defaults:
  - override /optimizer: lm

model:
  id: timed_mlp
  _target_: bistable_dl.training.TimedDecoder
  hidden: [19, 5]  # width of each hidden layer
  cosines: 8       # slow cosines of time beside the channels
  rate: 20         # average down to this many samples a second; null keeps all
  scaling: global  # by the training set's deviation; or channel, or unit_range
  recipes:
    lm: {restarts: 5, average: all, max_iter: 30, weight_decay: 1e-3}
    scg: {max_iter: 300}
    adamw: {epochs: 100, lr: 0.05}
  space:
    model:
      cosines: {choices: [4, 8, 16]}
    optimizer:
      weight_decay: {low: 1e-4, high: 1e-1, log: true}
