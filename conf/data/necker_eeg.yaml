# Left or right Necker cube, from EEG (Hramov et al. 2017). Simulated unless data.path is set.
defaults: [_base, _self_]

id: necker_eeg
_target_: bistable_dl.studies.NeckerEEG

stimulus: stimulus      # the classes default to the answers {left:left,right:right}
tmin: 0.0
tmax: 1.0
channels: ten_twenty
band: [1.0, 100.0]
notch: 50.0
resample: 250.0
ocular: auto

# Simulated data only
effect: 1.0             # size of the class difference; 0: none
seed: 0
simulation: null        # sizes, such as {subjects:4}
