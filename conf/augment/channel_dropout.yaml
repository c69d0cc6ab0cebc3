# Set random channels to zero.
id: channel_dropout
_target_: bistable_dl.training.ChannelDropout
share: 0.2  # of a trial's channels
probability: 0.5  # that a trial of a batch gets it
