# Whether a second picture matches the first: EEG Database (Begleiter 1995, UCI Machine Learning
# Repository), as one file of MNE epochs a subject. Set data.path.
defaults: [_base, _self_]

id: visual_erp
_target_: bistable_dl.studies.Recordings

classes: {match: match, nomatch: nomatch}
baseline: mean
resample: 128.0
