defaults: [_base, _self_]

id: learning_curve
_target_: bistable_dl.evaluation.LearningCurve
unit: subjects  # subjects; trials (a class, from other subjects); own_trials (a class)
sizes: null     # null: doubling, up to all
folds: null     # groups of test subjects, or blocks for own_trials
