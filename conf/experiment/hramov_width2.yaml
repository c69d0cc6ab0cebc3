# @package _global_
# Hramov et al. 2017, fig. 6B.
defaults: [_hramov_curve, _self_]

hydra:
  sweeper:
    params:
      model.hidden.1: 1,2,3,4,5,7,10
outputs:
  accuracy:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy against the width of the second hidden layer
    rows: model.hidden.1
    plot: line
