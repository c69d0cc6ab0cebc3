# @package _global_
# What Hramov et al.'s experiments share: 35 + 35 training trials, and the best of many networks.
defaults:
  - override /data: necker_eeg
  - override /model: rms_mlp
  - override /protocol: within_subject

vars: {networks: 100}
data:
  simulation: {key_trials: 132, voice_trials: 132}
model:
  recipes: {lm: {restarts: "${vars.networks}", max_iter: 30}}
