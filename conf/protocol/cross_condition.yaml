defaults: [_base, _self_]

id: cross_condition
_target_: bistable_dl.evaluation.CrossCondition
column: condition   # any column of the trial table
train: null         # the conditions to train on, each in turn; null: all
per_subject: false  # one decoder for each subject
held_out: 0.0       # share of the training condition that is tested too
