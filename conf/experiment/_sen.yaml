# @package _global_
# What Sen et al.'s experiments share. For the paper's sizes, add published=sen.
defaults:
  - override /data: meg_switch
  - override /model: wavelet_svm
  - override /protocol: pooled_kfold

vars:
  folds: 5
  shifts: [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
data:
  simulation: {sfreq: 250}
model: {inner_folds: 3}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: wavelet_svm,wavelet_ann
