# Any study on disk. Set data.path and data.classes.
defaults: [_base, _self_]

id: recordings
_target_: bistable_dl.studies.Recordings
