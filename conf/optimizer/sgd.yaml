# SGD with momentum. A model's recipe comes before the default after each comma.
id: sgd
_target_: bistable_dl.training.TorchOptimizer
code: torch.optim:SGD
options: {momentum: 0.9}
epochs: ${oc.select:model.recipes.sgd.epochs,30}
batch_size: ${oc.select:model.recipes.sgd.batch_size,32}
lr: ${oc.select:model.recipes.sgd.lr,0.03}
schedule: ${oc.select:model.recipes.sgd.schedule,cosine}
weight_decay: ${oc.select:model.recipes.sgd.weight_decay,0.0}
patience: ${oc.select:model.recipes.sgd.patience,null}
