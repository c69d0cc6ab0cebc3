# @package _global_
# Covariances in the tangent space, then logistic regression (pyRiemann). Set data.band.
model:
  id: riemann
  _target_: bistable_dl.training.RiemannDecoder
  estimator: oas  # of a trial's covariance: oas, lwf or scm
  C: 1.0          # inverse strength of the regression's penalty
  space:
    model:
      C: {low: 0.01, high: 100, log: true}
