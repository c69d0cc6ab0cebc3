# AdamW. A model's recipe comes before the default after each comma.
id: adamw
_target_: bistable_dl.training.AdamW
epochs: ${oc.select:model.recipes.adamw.epochs,30}
batch_size: ${oc.select:model.recipes.adamw.batch_size,32}          # over all devices together
lr: ${oc.select:model.recipes.adamw.lr,3e-3}                        # the first learning rate
schedule: ${oc.select:model.recipes.adamw.schedule,cosine}          # or constant
weight_decay: ${oc.select:model.recipes.adamw.weight_decay,0.01}
patience: ${oc.select:model.recipes.adamw.patience,null}            # stop on the validation loss
