# Scaled conjugate gradient. A model's recipe comes before the default after each comma.
id: scg
_target_: bistable_dl.training.SCG
max_iter: ${oc.select:model.recipes.scg.max_iter,200}           # steps on the whole training set
goal: ${oc.select:model.recipes.scg.goal,1e-5}                  # stop at this mean loss
weight_decay: ${oc.select:model.recipes.scg.weight_decay,0.0}   # added to the mean loss
patience: ${oc.select:model.recipes.scg.patience,null}          # stop on the validation loss
