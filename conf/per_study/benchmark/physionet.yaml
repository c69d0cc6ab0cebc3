# Below 8 Hz and beside the eyes, the cue's side shows more than the imagined movement does.
data:
  path: ${vars.root}/physionet
  channels: sensorimotor
  band: [8.0, 30.0]
  tmin: 0.5
  tmax: 3.5
