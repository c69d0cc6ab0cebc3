# @package _global_
# Kurkin et al. 2018 at full size: every width from 10 to 29, and the whole study at 1,000 Hz.
data:
  resample: null
  simulation: {subjects: 4, repetitions: 9, sfreq: 1000}
search: {points: 20}
