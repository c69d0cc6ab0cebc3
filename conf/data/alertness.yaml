# Alertness during Necker cube perception (Maksimenko et al. 2017). Simulated unless data.path is set.
defaults: [_base, _self_]

id: alertness
_target_: bistable_dl.studies.Alertness

stimulus: stimulus
distraction: distraction  # event(s) whose duration marks trials in the column `distraction`
unanswered: keep
tmin: -1.5
tmax: 3.0
channels: [O1, O2, P3, P4, Pz]
band: [1.0, 100.0]
notch: 50.0
resample: 250.0

# Simulated data only
effect: 1.0             # size of the class difference; 0: none
seed: 0
simulation: null        # sizes, such as {subjects:4}
