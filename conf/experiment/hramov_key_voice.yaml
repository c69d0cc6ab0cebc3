# @package _global_
# Hramov et al. 2017, discussion: train on answers by key, test on answers by voice, and back.
defaults:
  - _hramov
  - override /protocol: cross_condition

protocol: {per_subject: true, held_out: 0.3}
outputs:
  accuracy:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy across ways of answering
    rows: train_condition
    columns: condition
    plot: heatmap
