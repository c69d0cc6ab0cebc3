# After training, the batch norms take their statistics from each test subject's unlabelled trials.
id: batch_norm
_target_: bistable_dl.training.BatchNorm
share: 1.0  # the subject's part in the statistics; the rest stays the training set's
