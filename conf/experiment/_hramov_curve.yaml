# @package _global_
# Hramov et al.'s curves average over networks: each is one start, on its own draw of trials.
defaults: [_hramov, _self_]

vars: {networks: 20}
model:
  recipes: {lm: {restarts: 1}}
protocol: {by: random, repeats: "${vars.networks}"}
hydra: {mode: MULTIRUN}
