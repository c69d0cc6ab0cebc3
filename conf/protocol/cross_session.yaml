defaults: [_base, _self_]

id: cross_session
_target_: bistable_dl.evaluation.CrossSession
per_subject: true  # false: train on all subjects' other sessions
