# @package _global_
# Sen et al. 2019, fig. 5: the two hemispheres' scores, fused with weights from 0 to 1.
defaults: [_sen_folds]

hydra:
  sweeper:
    params:
      model.features: left,right
outputs:
  fig5:
    _target_: bistable_dl.results.FusionCurves
    steps: 10
