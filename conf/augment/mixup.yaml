# Blend a trial with another (Zhang et al. 2018).
id: mixup
_target_: bistable_dl.training.Mixup
alpha: 0.2  # larger blends more
probability: 1.0  # that a trial of a batch gets it
