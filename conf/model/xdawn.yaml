# @package _global_
# xDAWN covariances in the tangent space, then logistic regression (pyRiemann).
model:
  id: xdawn
  _target_: bistable_dl.training.XdawnDecoder
  filters: 4      # spatial filters for each class
  estimator: oas  # of a trial's covariance: oas, lwf or scm
  C: 1.0          # inverse strength of the regression's penalty
  space:
    model:
      filters: {choices: [2, 4, 8]}
      C: {low: 0.01, high: 100, log: true}
