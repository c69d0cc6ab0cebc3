# @package _global_
# Sen et al. 2019, fig. 7: maintenance windows that start later and later after the press.
defaults: [_sen_folds]

data:
  shifts: ${vars.shifts}
outputs:
  fig7b:
    _target_: bistable_dl.results.ConditionTable
    title: Transition against shifted maintenance windows
  fig7c:
    _target_: bistable_dl.results.ConditionCurves
    title: Maintenance windows recognised, by their start
    x: shift
    metrics: [specificity]
    label: Start after the press (s)
