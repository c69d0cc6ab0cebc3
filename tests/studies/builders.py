"""Small recordings on disk whose every sample and event is known."""

import mne
import numpy as np

from bistable_dl.studies import Recordings

CHANNELS = ["Fp1", "Fp2", "C3", "Cz", "C4", "P3", "Pz", "P4"]
EVENTS = [(2.0, "left"), (5.0, "right"), (8.0, "left"), (11.0, "right"), (14.0, "left")]


def make_raw(
    events=EVENTS, channels=CHANNELS, sfreq=100.0, seconds=20, seed=0, types="eeg", first_samp=0
):
    """Noise of 10 µV that depends on the seed and the channel's name, not on its position."""
    rows = [np.random.default_rng([seed, *name.encode()]) for name in channels]
    data = np.array([rng.standard_normal(round(seconds * sfreq)) for rng in rows]) * 1e-5
    info = mne.create_info(list(channels), sfreq, types)
    raw = mne.io.RawArray(data.astype(np.float32), info, first_samp=first_samp)
    durations = [event[2] if len(event) > 2 else 0 for event in events]
    marks = mne.Annotations([e[0] for e in events], durations, [e[1] for e in events])
    return raw.set_annotations(marks)


def save(folder, raw, subject="01", suffix=""):
    folder.mkdir(parents=True, exist_ok=True)
    kind = "epo" if isinstance(raw, mne.BaseEpochs) else "raw"
    path = folder / f"sub-{subject}{suffix}_{kind}.fif"
    raw.save(path, overwrite=True)
    return path


def study(folder, **keys):
    return Recordings(**{"path": folder, "classes": ["left", "right"], **keys})


def windows(raw, onsets, n_times=100, picks=None):
    data, sfreq = raw.get_data(picks), raw.info["sfreq"]
    return np.array([data[:, round(t * sfreq) :][:, :n_times] for t in onsets], dtype=np.float32)


def drops(trials):
    return list(trials.provenance.dropped["reason"])


def notes(trials):
    return "\n".join(trials.provenance.notes)
