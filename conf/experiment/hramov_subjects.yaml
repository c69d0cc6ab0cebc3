# @package _global_
# Hramov et al. 2017, figs. 7 and 10: each subject's own network, for each way of answering.
defaults: [_hramov, _self_]

vars: {networks: 1000}
protocol: {by: random, within: condition}
outputs:
  per_subject:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy of each subject's own network
    rows: subject
    columns: condition
    plot: bar
  per_class:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy for each percept
    rows: subject
    columns: label
    plot: bar
