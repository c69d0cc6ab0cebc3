# @package _global_
# Hramov et al. 2017, fig. 10 as the paper makes it: from the answers by voice alone.
defaults: [hramov_subjects, _self_]

data:
  where: {condition: voice}
  simulation: {key_trials: 0}
