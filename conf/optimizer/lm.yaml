# Levenberg-Marquardt. A model's recipe comes before the default after each comma.
id: lm
_target_: bistable_dl.training.LM
restarts: ${oc.select:model.recipes.lm.restarts,1}             # random starts
max_iter: ${oc.select:model.recipes.lm.max_iter,50}            # accepted steps of each
select: ${oc.select:model.recipes.lm.select,train}             # rank by train or validation error
average: ${oc.select:model.recipes.lm.average,1}               # average this many best, or all
weight_decay: ${oc.select:model.recipes.lm.weight_decay,0.0}   # added to the summed squared error
patience: ${oc.select:model.recipes.lm.patience,null}          # stop on the validation error
error_goal: ${oc.select:model.recipes.lm.error_goal,1e-4}      # stop at this RMS training error
rule: ${oc.select:model.recipes.lm.rule,whitened}              # or gain_ratio; the paper's is plain
init: ${oc.select:model.recipes.lm.init,scaled}                # first weights; or uniform
engine: auto                                                   # or kernel (CPU) or torch
