# Rest, or looking at one of three flickering lights: dataset-ssvep-exoskeleton (Kalunga et al.
# 2016), as published. Set data.path.
defaults: [_base, _self_]

id: ssvep
_target_: bistable_dl.studies.Recordings

exclude: 'subject07.record-.2012\.07\.11-15\.33\.08'  # also stands under subject03, on that day
unit: mV  # the files say volts, which their numbers are too large for
classes: {rest: 1, 13Hz: 2, 17Hz: 4, 21Hz: 3}
tmin: 2.0
tmax: 4.0
band: [5.0, 45.0]
resample: 128.0
