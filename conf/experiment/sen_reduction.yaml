# @package _global_
# Sen et al. 2019, fig. 6: local features after nested PCA, beside F-ratios and no reduction.
defaults: [_sen_folds]

hydra:
  sweeper:
    params:
      model.reduce: pca,f_ratio,none
outputs:
  fig6:
    _target_: bistable_dl.results.KeptComponents
  scores:
    _target_: bistable_dl.results.ConditionTable
    title: Local features, by reduction and condition
    by: model.reduce
