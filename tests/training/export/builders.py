"""Small recordings on disk with a planted effect, and decoders trained on them."""

import mne
import numpy as np

from bistable_dl.studies import Recordings
from tests.toy import CHANNELS

# Every built-in model, with settings that make its fit quick.
QUICK = {
    "rms_mlp": {"hidden": [4, 2], "optimizer__restarts": 1, "optimizer__max_iter": 8},
    "shallow_mlp": {"optimizer__restarts": 1, "optimizer__max_iter": 8},
    "timed_mlp": {"optimizer__max_iter": 8},
    "power_mlp": {"optimizer__max_iter": 4},
    "filter_bank": {},
    "eegnet": {"optimizer__epochs": 2},
    "eegnet_fast": {"optimizer__epochs": 2},
    "shallow_convnet": {"optimizer__epochs": 1},
    "deep_convnet": {"optimizer__epochs": 1},
    "braindecode": {"optimizer__epochs": 1},
    "wavelet_svm": {},
    "wavelet_ann": {"optimizer__max_iter": 10},
    "lda": {},
    "riemann": {},
    "xdawn": {},
}


def recording(seed, sfreq=128, names=("T1", "T2"), n=20):
    """Noise with a cue every 2 s. The first kind of cue adds a wave to O2, the second to O1."""
    rng = np.random.default_rng(seed)
    y, onsets = rng.permutation(n) % 2, 2.0 + 2 * np.arange(n)
    data = rng.standard_normal((len(CHANNELS), (2 * n + 4) * sfreq))
    for kind, onset in zip(y, onsets, strict=True):
        data[-1 - kind, round(onset * sfreq) :][:sfreq] += 3 * np.hanning(sfreq)
    raw = mne.io.RawArray(1e-5 * data, mne.create_info(list(CHANNELS), sfreq, "eeg"))
    return raw.set_annotations(mne.Annotations(onsets, 0, np.array(names)[y]))


def study_on_disk(folder):
    for subject in range(3):
        recording(subject).save(folder / f"s{subject}_raw.fif")
    classes = {"right": "T2", "left": "T1"}
    return Recordings(path=folder, classes=classes, tmin=-0.25, tmax=1, band=[0.5, 20], resample=64)
