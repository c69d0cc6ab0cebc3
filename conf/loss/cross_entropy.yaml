# Cross-entropy, for the RMS networks too.
id: cross_entropy
_target_: bistable_dl.training.Loss
name: cross_entropy
label_smoothing: 0.0  # the share of each target that is spread over all classes
class_weight: null    # balanced, or a list with a weight for each class
