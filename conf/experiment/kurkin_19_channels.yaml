# @package _global_
# Kurkin et al. 2018, tables 1 and 2: the 19 magnetometers nearest the 10-20 positions.
defaults: [_kurkin, _self_]

data: {channels: ten_twenty}
outputs:
  accuracy: {title: "Accuracy with 19 channels, by filter, task and duration"}
