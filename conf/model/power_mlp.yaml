# @package _global_
# The papers' RMS network as a band-power decoder. Set data.band, and data.align across subjects.
defaults:
  - override /optimizer: lm

model:
  id: power_mlp
  _target_: bistable_dl.training.RMSDecoder
  hidden: [8]      # width of each hidden layer
  scaling: global  # unit_range would remove the differences in power that the RMS can see
  recipes:
    lm: {restarts: 3, average: all, max_iter: 15, weight_decay: 1e-3}
    scg: {max_iter: 300}
    adamw: {epochs: 100, lr: 0.05}
  space:
    model:
      hidden: {choices: [[4], [8], [16]]}
    optimizer:
      weight_decay: {low: 1e-4, high: 1e-1, log: true}
