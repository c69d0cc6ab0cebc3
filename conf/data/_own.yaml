# What data=FILE.py:function brings. The function returns the recordings or trials.
defaults: [_base, _self_]

_target_: bistable_dl.studies.FunctionStudy
code: null
options: null  # the function's own arguments
