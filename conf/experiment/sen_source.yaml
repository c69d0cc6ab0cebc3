# @package _global_
# Sen et al. 2019, figs. 8 to 10: features of brain regions, and which of them are selected.
# For AAL's regions, add model.atlas=PATH/aal.nii.gz.
defaults: [_sen_folds]

data:
  shifts: ${vars.shifts}
model:
  features: source
  bands: [delta, theta, alpha, beta, low_gamma, high_gamma]
outputs:
  scores:
    _target_: bistable_dl.results.ConditionTable
    title: Source features, by condition
  figs8to10:
    _target_: bistable_dl.results.SelectedSources
