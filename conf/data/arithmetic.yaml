# Mental arithmetic or rest: EEG During Mental Arithmetic Tasks (Zyma et al. 2019, PhysioNet), as
# published. Set data.path. Rest always comes first, so drift can pass for the effect.
defaults: [_base, _self_]

id: arithmetic
_target_: bistable_dl.studies.Recordings

label_pattern: '_([12])\.edf$'
classes: {arithmetic: 2, rest: 1}
tmin: 0.0
tmax: 5.0
step: 5.0
channels: ten_twenty
band: [1.0, 40.0]
resample: 100.0
