id: probe
_target_: tests.evaluation.probe.Probe
noise: 0.05
seconds: 0.0
validates: false
diary: null
space: {model: {noise: [0.0, 20.0]}}
