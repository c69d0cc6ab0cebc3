# @package _global_
# Sen et al. 2019, table 4's local features, with and without rejecting saccades and muscle bursts.
defaults: [_sen_folds]

hydra:
  sweeper:
    params:
      data.artifacts: null,[saccades,muscle]
outputs:
  rejection:
    _target_: bistable_dl.results.ConditionTable
    title: Transition against maintenance, by the artifacts rejected and condition
    by: data.artifacts
