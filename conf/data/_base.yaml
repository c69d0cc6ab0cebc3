# The keys that every study has. docs/data.md explains them in full.

# Which recordings
path: null              # a folder, a BIDS root, a glob or one file
subjects: null          # keep these; null: all
subject_pattern: null   # a regex that finds the subject in a path
session_pattern: null   # likewise, the session
exclude: null           # regex(es) for the paths to leave out

# How to read them; docs/formats.md explains these
unit: null              # of the stored numbers (uV, mV, V, fT), if a file does not say, or is wrong
sfreq: null             # likewise, in Hz
channel_names: null     # {old:new}, or every name in order
channel_types: null     # {name:type}, or one type for all signal channels
ctf_grade: 3            # CTF recordings are brought to this compensation grade
variables: null         # of .npz, .npy, .h5 or plain .mat: {signal:X,labels:y}; also subjects, onsets, sfreq, channel_names
axes: null              # of that signal, as stored: [trial,channel,time], or [time,channel]
stream: null            # the stream of signals in an XDF file that has several
events_from: null       # annotations, triggers, events_tsv, events_file (NAME-eve.fif), log, or a list; null: whatever is there
event_channel: null     # the trigger channel or marker column; a list of lines is the bits of a code
event_mask: null        # the bits that count, such as 255
event_polarity: null    # high or low: the level of an active line
event_threshold: null   # between an analog line's two levels
event_settle: null      # samples that lines may take to settle; null: 1 ms, and at least 1
label_pattern: null     # a regex whose first group, in the path, names the whole recording's event
log: null               # each recording's log: *.csv, or a pattern with {stem}, {subject}, {run}
log_events: null        # the events that the log's rows, or its blocks, belong to
log_tolerance: 0.05     # seconds by which a log's times may differ from the triggers'
log_clock: null         # shared (with the recording) or from_start, where a log's times fit both
log_offset: null        # seconds to add to a log's times, as for another time zone
label_column: null      # the column that names each event
time_column: null
time_unit: null         # s, ms, us or samples; null: what the column's name says, else s
code_column: null       # the log's trigger codes
block_column: null      # for a log whose times start again in each block
subject_column: null    # for a log that holds several subjects
encoding: null          # of tables that are neither UTF-8 nor UTF-16; null: cp1252
decimal: null           # point or comma, where 1,234 could mean either
sheet: null             # of a workbook, by name or number

# Which events are trials
classes: null           # class -> event(s), such as {left:T1,right:T2}; the first is positive
stimulus: null          # event(s) that start a trial, which the next answer then labels
answer_column: null     # a log column that holds the answer, in place of an answer event
max_reaction_time: null # seconds; later answers do not count
unanswered: drop        # or keep, without a label
tmin: null              # seconds from the event; null: 0, or the start of a file's epochs
tmax: null              # end excluded; null: 1, or the end of a file's epochs
step: null              # seconds; cut each event that lasts into windows of tmax - tmin, this far apart
event_duration: null    # with step, for events that state none: seconds, or next (until the next event)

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
ocular: null            # in each trial: orthogonal, printed (as in Hramov et al.) or auto (orthogonal if there is EOG); or recording: one regression for each
reject: null            # peak-to-peak limit in V or T, or per type: {eeg:150e-6}
artifacts: null         # drop trials with [saccades, muscle], or with limits in deviations: {muscle:6}
align: null             # euclidean (or session), subject, or causal; uses the test subject's unlabelled trials

# The trial table
where: null             # keep trials by column: {contrast:[0.4,0.5],reaction_time:{max:2}}
condition: null         # column(s) that define the condition
