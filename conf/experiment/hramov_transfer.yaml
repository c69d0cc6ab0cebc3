# @package _global_
# Hramov et al. 2017, figs. 8 and 9 on both sessions: train on one subject, test on each.
defaults:
  - _hramov
  - override /protocol: transfer

vars: {networks: 1000}
protocol: {train_per_class: 35}
outputs:
  matrix:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy on each subject of the network trained on each source
    rows: source
    columns: subject
    plot: heatmap
