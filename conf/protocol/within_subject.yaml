defaults: [_base, _self_]

id: within_subject
_target_: bistable_dl.evaluation.WithinSubject
by: auto             # run, blocks, random; auto: by run with three or more runs, else blocks
folds: 5             # blocks: contiguous stretches of time
train_per_class: 35  # random: training trials a class; the rest are tested
repeats: 1           # random: draws per subject
within: null         # a column, such as condition: separate folds inside each of its values
