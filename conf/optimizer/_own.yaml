# What optimizer=package.module:Name stands for. It takes the model's recipe for AdamW's keys.
id: own
_target_: bistable_dl.training.TorchOptimizer
code: null
options: null  # its own arguments, as in {betas: [0.9, 0.99]}
epochs: ${oc.select:model.recipes.adamw.epochs,30}
batch_size: ${oc.select:model.recipes.adamw.batch_size,32}
lr: ${oc.select:model.recipes.adamw.lr,3e-3}
schedule: cosine  # or constant
weight_decay: 0.0
patience: null
