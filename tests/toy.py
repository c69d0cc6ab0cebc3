"""Small trials with a planted effect, for tests that need no head model."""

import numpy as np

from bistable_dl import Trials

CHANNELS = ("Fp1", "Fp2", "C3", "C4", "O1", "O2")


def toy_trials(subjects=4, per_subject=24, n_times=64, sfreq=64.0, effect=1.0, seed=0, classes=2):
    """Noise in volts. Class k adds a slow bump and a 10 Hz tone to the k-th channel from last."""
    rng = np.random.default_rng(seed)
    y = np.concatenate([rng.permutation(per_subject) % classes for _ in range(subjects)])
    data = rng.standard_normal((len(y), len(CHANNELS), n_times))
    wave = 2 * np.hanning(n_times) + 1.5 * np.sin(2 * np.pi * 10 * np.arange(n_times) / sfreq)
    data[np.arange(len(y)), -1 - y] += effect * wave
    names = ["left", "right", "feet", "rest"][:classes]
    subject = np.repeat([f"s{i + 1}" for i in range(subjects)], per_subject)
    return Trials.from_arrays(
        data * 1e-5,
        np.array(names)[y],
        sfreq=sfreq,
        ch_names=CHANNELS,
        classes=names,
        subject=subject,
        recording=subject,
        onset=np.tile(np.arange(per_subject) * (n_times / sfreq + 1), subjects),
    )
