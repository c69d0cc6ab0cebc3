# @package _global_
# Sen et al. 2019, table 4: each feature set and the Welch control, per condition and pooled.
defaults: [_sen_folds]

hydra:
  sweeper:
    params:
      model.features: global,left,right,local,welch
outputs:
  table4:
    _target_: bistable_dl.results.ConditionTable
    title: Transition against maintenance, by features and condition
    by: model.features
