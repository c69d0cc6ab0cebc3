# @package _global_
# A covariance in each of several bands, in the tangent space, then logistic regression. For SSVEP.
model:
  id: filter_bank
  _target_: bistable_dl.training.FilterBankDecoder
  frequencies: null  # of the stimuli, in Hz; null: from class names such as 13Hz
  width: 1.0         # Hz, of the band around each
  harmonics: 1       # multiples of each that get a band, the first included
  bands: null        # [[low,high],...] where there are no frequencies; null: 4-8, 8-13, 13-20, 20-30
  estimator: oas     # of a trial's covariance: oas, lwf or scm
  C: 1.0             # inverse strength of the regression's penalty
  space:
    model:
      C: {low: 0.01, high: 100, log: true}
