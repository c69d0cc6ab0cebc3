# @package _global_
# Kurkin et al. 2018, table 3: all 102 magnetometers.
defaults: [_kurkin, _self_]

data: {channels: mag}
outputs:
  accuracy: {title: "Accuracy with 102 channels, by filter, task and duration"}
