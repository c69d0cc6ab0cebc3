# What model=FILE.py:Name brings when that is a scikit-learn estimator.
_target_: bistable_dl.training.EstimatorDecoder
code: null
options: null    # its own arguments, as in {C: 0.1}
scaling: global  # divide by the training set's deviation; or none, for volts and tesla
