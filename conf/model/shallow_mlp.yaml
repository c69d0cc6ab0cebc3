# @package _global_
# Kurkin et al. 2018: the RMS network with one hidden layer.
defaults:
  - override /optimizer: lm

model:
  id: shallow_mlp
  _target_: bistable_dl.training.RMSDecoder
  hidden: 14           # the paper tries 10 to 29
  scaling: unit_range  # each trial and channel onto [-1, 1]; or global, or channel
  recipes:
    lm: {restarts: 10, max_iter: 25}
    scg: {max_iter: 300}
    adamw: {epochs: 100, lr: 0.05}
  space:
    model:
      hidden: {low: 10, high: 29, integer: true}
    optimizer:
      weight_decay: {low: 1e-4, high: 1e-1, log: true}
