# adapt=FILE.py:name: your loss on batches of the test subjects' unlabelled trials.
_target_: bistable_dl.training.TargetLoss
options: null  # its own arguments
weight: 1.0    # beside the training loss
