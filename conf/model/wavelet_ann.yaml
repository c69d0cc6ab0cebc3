# @package _global_
# Sen et al. 2019: Morlet band power and a small tanh network.
defaults:
  - _wavelet
  - _self_
  - override /optimizer: scg

model:
  id: wavelet_ann
  _target_: bistable_dl.training.WaveletANN
  hidden: 10  # tanh units
  recipes:
    scg: {max_iter: 60, goal: 1e-5, weight_decay: 3e-3}
    lm: {restarts: 1, max_iter: 10, weight_decay: 3.0}
    adamw: {epochs: 20, lr: 3e-3}
  space:
    model:
      hidden: {choices: [5, 10, 20]}
    optimizer:
      weight_decay: {low: 1e-4, high: 3e-2, log: true}
