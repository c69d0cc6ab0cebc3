# @package _global_
# Sen et al. 2019, table 6: across stimuli with shifted windows, in sensor and in source space.
defaults:
  - _sen
  - override /protocol: cross_condition

vars:
  bands:
    local: [alpha, beta, low_gamma, high_gamma]
    source: [delta, theta, alpha, beta, low_gamma, high_gamma]
data:
  shifts: ${vars.shifts}
model:
  bands: ${vars.bands.${model.features}}
protocol: {column: stimulus}
hydra:
  sweeper:
    params:
      model.features: local,source
outputs:
  table6:
    _target_: bistable_dl.results.AccuracyTable
    title: Sensors and sources, trained on one stimulus and tested on the others
    rows: [model, model.features, train_condition]
    columns: ${protocol.column}
    metric: [balanced_accuracy, accuracy, sensitivity, specificity]
    pooled: true
    plot: heatmap
