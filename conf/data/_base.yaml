# The keys that every study has. docs/data.md explains them in full.

# Which recordings
path: null              # a folder, a BIDS root, a glob or one file
subjects: null          # keep these; null: all
subject_pattern: null   # a regex that finds the subject in a path

# How to read them
unit: null              # for files that do not state it, or state it wrongly
sfreq: null             # likewise, in Hz
event_channel: null     # the trigger channel or marker column

# Which events are trials
classes: null           # class -> event(s), such as {left:T1,right:T2}; the first is positive
stimulus: null          # event(s) that start a trial, which the next answer then labels
answer_column: null     # a log column that holds the answer, in place of an answer event
max_reaction_time: null # seconds; later answers do not count
unanswered: drop        # or keep, without a label
tmin: null              # seconds from the event; null: 0, or the start of a file's epochs
tmax: null              # end excluded; null: 1, or the end of a file's epochs

# Preprocessing, in the order it is done
channels: null          # names, a type, or ten_twenty, occipital, frontal, sensorimotor; null: EEG and MEG
band: null              # [low, high] in Hz; either may be null
notch: null             # the mains frequency (with its harmonics), or a list of frequencies
phase: zero             # or causal: no sample depends on a later one
resample: null          # Hz
ica: null               # [blinks, heartbeat], or one of them
ica_components: 20
bad_channels: interpolate  # or drop (from the whole study), or keep
reference: null         # average, or channel names
baseline: null          # [start, stop] in seconds, or mean (of the whole trial)
eog: null               # EOG channels, vertical first; null: those typed as EOG
ocular: null            # orthogonal, printed (as in Hramov et al.), or auto (orthogonal if there is EOG)
reject: null            # peak-to-peak limit in V or T, or per type: {eeg:150e-6}
align: null             # euclidean; uses the test subject's unlabelled trials

# The trial table
where: null             # keep trials by column: {contrast:[0.4,0.5],reaction_time:{max:2}}
condition: null         # column(s) that define the condition
