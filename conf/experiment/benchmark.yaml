# @package _global_
# Models by data sets, each in four folds of whole subjects. Choose with model= and data=.
# conf/per_study/benchmark/ has each study's folder and preprocessing.
defaults:
  - override /data: physionet
  - override /model: riemann

vars:
  root: data  # the folder that holds physionet/, visual_erp/, ssvep/ and arithmetic/
protocol: {folds: 4}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: physionet,visual_erp,ssvep,arithmetic
      model: riemann,xdawn,filter_bank,power_mlp,eegnet_fast
