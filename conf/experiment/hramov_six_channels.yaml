# @package _global_
# Hramov et al. 2017, discussion: six posterior channels against all 19.
defaults: [_hramov, _self_]

protocol: {by: random}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.channels: ten_twenty,[O1,O2,P3,P4,Cz,Pz]
outputs:
  accuracy:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy with 19 channels and with six
    rows: subject
    columns: data.channels
    plot: bar
