# @package _global_
# Sen et al. 2019 at full size: about 630 simulated presses, ten folds, and a 5 mm grid.
vars: {folds: 10}
data:
  simulation: {runs: 3, sfreq: 1000}
model:
  inner_folds: 10
  variance: [0.95, 0.96, 0.97, 0.98, 0.99, 0.999]
  grid: 5.0
