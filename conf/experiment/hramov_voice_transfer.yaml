# @package _global_
# Hramov et al. 2017, figs. 8 and 9 as the paper makes them: from the answers by voice alone.
defaults: [hramov_transfer, _self_]

data:
  where: {condition: voice}
  simulation: {key_trials: 0}
