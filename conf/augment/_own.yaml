# augment=[FILE.py:name] or [braindecode.augmentation:Name]
_target_: bistable_dl.training.OwnTransform
options: null  # its own arguments
probability: 0.5  # that a trial of a batch gets it
