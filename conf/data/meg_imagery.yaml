# Imagined left or right movement, from MEG (Kurkin et al. 2018). Simulated unless data.path is set.
defaults: [_base, _self_]

id: meg_imagery
_target_: bistable_dl.studies.MEGImagery

task: hands             # or legs; the classes default to {left:left_hand,right:right_hand}
tmin: 0.0
tmax: 2.5
channels: mag           # or ten_twenty: the 19 nearest the 10-20 positions
band: [0.5, 10.0]
resample: 250.0

# Simulated data only
effect: 1.0             # size of the class difference; 0: none
seed: 0
simulation: null        # sizes, such as {subjects:4}
