# @package _global_
# Hramov et al. 2017, fig. 6C.
defaults: [_hramov_curve, _self_]

hydra:
  sweeper:
    params:
      data.tmax: 0.1,0.25,0.5,0.75,1.0,1.25,1.75,2.25
outputs:
  accuracy:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy against trial length
    rows: data.tmax
    plot: line
