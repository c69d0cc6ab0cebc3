# Where does the time go? Three epochs under Lightning's profiler.
id: profile
_target_: bistable_dl.training.Debug
trainer: {max_epochs: 3, profiler: simple}
