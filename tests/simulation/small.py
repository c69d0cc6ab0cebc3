"""The smallest useful size of each simulated study."""

from bistable_dl import simulation
from bistable_dl.io.recording import ReadOptions

SIZES = {
    "necker_eeg": {"subjects": 1, "key_trials": 8, "voice_trials": 4},
    "meg_imagery": {"subjects": 1, "runs": 1, "repetitions": 1, "sfreq": 100},
    "meg_switch": {"subjects": 1, "block_seconds": 20, "sfreq": 200},
    "alertness": {
        "subjects": 1,
        "baseline_seconds": 30,
        "distraction_seconds": 15,
        "recovery_seconds": 0,
    },
}


def source(study, effect=1.0, seed=0, **sizes):
    return getattr(simulation, study)(effect, seed, **SIZES[study] | sizes)[0]


def read(study, effect=1.0, seed=0, **sizes):
    return source(study, effect, seed, **sizes).read(ReadOptions())
