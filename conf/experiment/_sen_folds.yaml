# @package _global_
# Cross-validation over pooled subjects: within each condition, and with all of them together.
defaults: [_sen]

protocol:
  folds: ${vars.folds}
hydra:
  sweeper:
    params:
      protocol.within: condition,null
