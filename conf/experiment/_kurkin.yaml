# @package _global_
# Kurkin et al. 2018: the grid of tables 1 to 3. Each fold chooses its width on inner folds.
defaults:
  - override /data: meg_imagery
  - override /model: shallow_mlp
  - override /protocol: within_subject
  - override /search: grid

data:
  simulation: {subjects: 2, sfreq: 250}
model:
  recipes: {lm: {restarts: 1, max_iter: 15}}
search:
  folds: 2
  space: {model: {hidden: {low: 10, high: 29, integer: true}}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.task: hands,legs
      data.tmax: 2.5,3,4
      data.band: null,[0.5,10],[0.5,15],[0.5,30]
outputs:
  accuracy:
    _target_: bistable_dl.results.AccuracyTable
    rows: data.band
    columns: [data.task, data.tmax]
    chosen: model.hidden
    plot: heatmap
  mse_rule:
    _target_: bistable_dl.results.AccuracyTable
    title: The paper's rule, a mean squared error below 0.5
    rows: [data.task, data.tmax, data.band]
    metric: [accuracy, mse_rule, mse_rule_random]
