# @package _global_
# Sen et al. 2019, table 5: train on one stimulus, and test on the others.
defaults:
  - _sen
  - override /protocol: cross_condition

protocol: {column: stimulus}
hydra:
  sweeper:
    params:
      model.features: global,left,right,local
outputs:
  table5:
    _target_: bistable_dl.results.AccuracyTable
    title: Trained on one stimulus, tested on the others
    rows: [model.features, model, train_condition]
    columns: ${protocol.column}
    metric: [accuracy, sensitivity, specificity]
    pooled: true
    plot: heatmap
