# @package _global_
# Sen et al. 2019: Morlet band power and a support vector machine with an RBF kernel.
defaults: [_wavelet, _self_]

model:
  id: wavelet_svm
  _target_: bistable_dl.training.WaveletSVM
  c: 1.0      # the cost of a margin error
  gamma: 1.0  # the kernel's gamma, times the number of features
  space:
    model:
      c: {low: 0.1, high: 100.0, log: true}
      gamma: {low: 0.03, high: 3.0, log: true}
