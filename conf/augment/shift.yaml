# Move a trial in time.
id: shift
_target_: bistable_dl.training.Shift
seconds: 0.1  # at most, either way
probability: 0.5  # that a trial of a batch gets it
