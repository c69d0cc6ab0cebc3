# Train on others, adapt on a subject's first trials, and test on the same later ones at each size.
defaults: [_base, _self_]

id: calibration
_target_: bistable_dl.evaluation.Calibration
sizes: null  # calibration trials a class; null: 0, 1, 2, 4, ... up to half of a subject's
folds: null  # k groups of subjects, each sharing one fit; null: one subject a group
