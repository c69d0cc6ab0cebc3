# Build a trial from spans of others of its class (Lotte 2015).
id: recombine
_target_: bistable_dl.training.Recombine
segments: 4
probability: 0.5  # that a trial of a batch gets it
