"""A data function: PhysioNet's motor imagery, read with MNE alone.

bistable-dl train data=examples/my_data.py:load data.path=physionet data.tmax=3 model=riemann
"""

from pathlib import Path

import mne


def load(path, runs=(4, 8, 12)):
    """Return each subject's recordings. The names of their annotations become the classes."""
    subjects = {}
    for folder in sorted(Path(path).glob("S[0-9]*")):
        files = [folder / f"{folder.name}R{run:02d}.edf" for run in runs]
        subjects[folder.name] = [read(file) for file in files]
    return subjects


def read(file):
    raw = mne.io.read_raw(file)
    cues = raw.annotations[raw.annotations.description != "T0"]
    return raw.set_annotations(cues.rename({"T1": "left", "T2": "right"}))
