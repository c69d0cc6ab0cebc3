defaults: [_base, _self_]

id: leave_subject_out
_target_: bistable_dl.evaluation.LeaveSubjectOut
folds: null  # k groups of subjects; null: one subject a fold
