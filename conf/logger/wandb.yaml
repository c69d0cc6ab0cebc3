id: wandb
_target_: bistable_dl.results.tracking.WandB
project: null  # null: $WANDB_PROJECT, else bistable-dl
entity: null   # user or team; null: your default
group: null    # null: one group for each sweep
tags: null     # a list, added to the model, data and protocol
mode: auto     # auto: online if logged in, else offline under `out`; or offline
timeout: 120   # seconds to wait for W&B before keeping the run offline
weights: false # also log the folds' kept weights, as an artifact
