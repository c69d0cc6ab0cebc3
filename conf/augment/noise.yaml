# Add white noise.
id: noise
_target_: bistable_dl.training.Noise
scale: 0.2  # of each channel's own deviation
probability: 0.5  # that a trial of a batch gets it
