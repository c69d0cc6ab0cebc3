# Adam. A model's recipe comes before the default after each comma.
id: adam
_target_: bistable_dl.training.TorchOptimizer
code: torch.optim:Adam
options: null
epochs: ${oc.select:model.recipes.adam.epochs,30}
batch_size: ${oc.select:model.recipes.adam.batch_size,32}
lr: ${oc.select:model.recipes.adam.lr,3e-3}
schedule: ${oc.select:model.recipes.adam.schedule,cosine}
weight_decay: ${oc.select:model.recipes.adam.weight_decay,0.0}
patience: ${oc.select:model.recipes.adam.patience,null}
