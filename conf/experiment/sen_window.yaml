# @package _global_
# Sen et al. 2019, fig. 4b, left: how long the windows before and after a press should be.
defaults: [_sen_folds]

model: {features: global}
hydra:
  sweeper:
    params:
      data.window: 0.6,0.9,1.2,1.5,1.8
outputs:
  fig4_window:
    _target_: bistable_dl.results.ConditionCurves
    title: Global features, by the length of the window
    x: data.window
    label: Window (s)
