# Transition or maintenance, from MEG (Sen et al. 2019). Simulated unless data.path is set.
defaults: [_base, _self_]

id: meg_switch
_target_: bistable_dl.studies.MEGSwitch

window: 1.2             # seconds before a press (transition) and after it (maintenance)
shifts: [0.0]           # a maintenance window starts each of these seconds after the press
margin: 1.8             # seconds on both sides of a press that must be clear of others'
percepts: [left, right] # reports; one that differs from the last is a switch
presses: null           # or: event(s) that are each a switch
block: block            # the event that starts a block; without it a recording is one block
block_end: null         # the event that ends one
block_duration: null    # seconds; null: the block event's duration, else until the next block
channels: meg
band: [1.0, 80.0]
notch: 50.0
phase: causal           # so that nothing after a press reaches the window before it
resample: 250.0
ica: [blinks, heartbeat]

# Simulated data only
effect: 1.0             # size of the class difference; 0: none
seed: 0
simulation: null        # sizes, such as {subjects:4}
