# Averages the weights of the last epochs (Izmailov et al. 2018).
id: weight_averaging
_target_: bistable_dl.training.Callback
code: pytorch_lightning.callbacks:StochasticWeightAveraging
options: {swa_lrs: 1e-3, swa_epoch_start: 0.75, annealing_epochs: 3}
