# The network's usual loss: cross-entropy, or for the RMS networks the squared error.
id: default
_target_: bistable_dl.training.Loss
name: auto
label_smoothing: 0.0  # the share of each target that is spread over all classes
class_weight: null    # balanced, or a list with a weight for each class
