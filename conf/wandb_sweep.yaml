# A W&B sweep, not a Hydra preset:  wandb sweep conf/wandb_sweep.yaml, then  wandb agent ID
program: train.py
method: bayes
metric:
  name: validation/score  # balanced accuracy on held-out training subjects, never on test trials
  goal: maximize
parameters:
  optimizer.lr: {distribution: log_uniform_values, min: 0.0003, max: 0.01}
  optimizer.weight_decay: {distribution: log_uniform_values, min: 0.00001, max: 0.1}
  model.dropout: {values: [0.25, 0.5]}
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - data=necker_eeg
  - model=eegnet_fast
  - protocol.folds=4
  - protocol.always_validate=true
  - ${args_no_hyphens}  # key=value, as Hydra expects
