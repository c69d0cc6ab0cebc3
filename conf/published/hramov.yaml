# @package _global_
# Hramov et al. 2017 at full size: 1,000 networks, and 400 + 200 simulated trials a subject.
vars: {networks: 1000}
data:
  simulation: {key_trials: 400, voice_trials: 200}
