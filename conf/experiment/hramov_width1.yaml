# @package _global_
# Hramov et al. 2017, fig. 6A.
defaults: [_hramov_curve, _self_]

hydra:
  sweeper:
    params:
      model.hidden.0: 2,5,9,13,17,19,25
outputs:
  accuracy:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy against the width of the first hidden layer
    rows: model.hidden.0
    plot: line
