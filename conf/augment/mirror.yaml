# Exchange the hemispheres (channel reflection, Wang et al. 2024).
id: mirror
_target_: bistable_dl.training.Mirror
swap: null  # the classes that trade places, such as [left,right]; [] if none do
probability: 0.5  # that a trial of a batch gets it
