# @package _global_
# Sen et al. 2019: paired tests of each band's power. Beside them, what each band decodes alone.
defaults: [_sen]

model: {features: global}
protocol:
  folds: ${vars.folds}
hydra:
  sweeper:
    params:
      model: wavelet_svm
      model.bands: "[delta],[theta],[alpha],[beta],[low_gamma],[high_gamma]"
outputs:
  tests:
    _target_: bistable_dl.results.BandTests
  accuracy:
    _target_: bistable_dl.results.AccuracyTable
    title: Accuracy from one band alone
    rows: model.bands
    metric: [accuracy, chance_threshold]
    pooled: true
