# @package _global_
# Sen et al. 2019, fig. 4b, right: how finely a window should be divided in time.
defaults: [_sen_folds]

model: {features: global}
hydra:
  sweeper:
    params:
      model.segment: 0.1,0.2,0.3,0.4,0.6  # 0.5 s does not divide the window of 1.2 s
outputs:
  fig4_segment:
    _target_: bistable_dl.results.ConditionCurves
    title: Global features, by the length of a segment
    x: model.segment
    label: Segment (s)
