# PhysioNet's motor imagery EEG. MNE downloads it unless data.path names a copy.
defaults: [_base, _self_]

id: physionet
_target_: bistable_dl.studies.PhysioNet

# Left or right fist: 4, 8, 12 imagined and 3, 7, 11 executed.
# Both fists or both feet: 6, 10, 14 imagined and 5, 9, 13 executed.
runs: [4, 8, 12]
tmin: 0.0
tmax: 3.0
band: [0.5, 40.0]
resample: 80.0          # a few subjects are recorded at 128 Hz, the rest at 160 Hz
