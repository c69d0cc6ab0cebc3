defaults:
  - _self_
  - data: necker_eeg
  - optimizer: none  # before the model, which overrides it with its own default
  - model: rms_mlp
  - protocol: leave_subject_out
  - trainer: default
  - loss: default
  - scheduler: none
  - datamodule: none
  - adapt: none
  - debug: none
  - callbacks: []
  - augment: []
  - search: none
  - logger: wandb
  - experiment: null
  - published: null  # a paper's full size, for its experiments
  - optional per_study@_global_: ${experiment}/${data}  # an experiment's keys for one study
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
out: runs       # results folder
cache: null     # null: $BISTABLE_CACHE, else ~/.cache/bistable-dl
workers: 1      # local processes that fit folds
export: null    # also fit on all trials and save the decoder to this file
keep_weights: false  # keep each fold's decoder in the results folder
dry_run: false  # list the fits, done and to do, and stop
vars: {}        # an experiment's own values, for use in interpolations
outputs: {}     # an experiment's tables and figures

hydra:
  output_subdir: null
  job:
    name: bistable-dl
    chdir: false
  sweep:
    dir: ""  # a launcher's logs; empty: <out>/launcher/<time>
    subdir: .
