"""The public Necker cube EEG of Maksimenko et al. (figshare article 12155343).

Written from a third party's description of ``EEG_data.mat``, and not yet tried on that file. So
the subjects may be a struct array, a cell array of structs or one variable each.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError
from bistable_dl.io.formats import matfile
from bistable_dl.io.opened import Opened, while_unchanged
from bistable_dl.io.tabular.values import as_text
from bistable_dl.trials import natural_key

FIELDS = frozenset({"trial", "Ambiguity", "ReactionTime", "Button"})
SFREQ = 250.0
BUTTONS = {"1": "left", "2": "right"}


@while_unchanged(1)
def subjects(path: Path) -> list[dict[str, Any]]:
    """All subjects are in one file, which is read once for all of them."""
    content = matfile.load(path)
    return [one for name in sorted(content, key=natural_key) for one in _within(content[name])]


def _within(value: Any) -> list[dict[str, Any]]:
    if isinstance(value, list):
        return [one for item in value for one in _within(item)]
    if not isinstance(value, dict):
        return []
    if not set(value) >= FIELDS:
        return [one for name in sorted(value, key=natural_key) for one in _within(value[name])]
    if np.ndim(value["trial"][0][0]) == 1:
        return [value]
    count = len(value["trial"])
    return [{name: column[row] for name, column in value.items()} for row in range(count)]


def open_subject(path: Path, part: int) -> Opened:
    subject = subjects(path)[part]
    if len({np.shape(trial) for trial in subject["trial"]}) > 1:
        raise InputError(f"{path}: the trials of subject {part + 1} differ in shape.")
    data = np.array(subject["trial"], dtype=float)
    columns = {
        name: [matfile.scalar(cell) for cell in matfile.elements(subject[name])]
        for name in ("Ambiguity", "ReactionTime", "Button")
    }
    for name, column in columns.items():
        if len(column) != len(data):
            raise InputError(
                f"{path}: subject {part + 1} has {len(data)} trials and {len(column)} of {name}."
            )
    notes = ["Taken to be in \u00b5V, with the stimulus in the middle of each trial."]
    names = [str(name) for name in matfile.elements(subject.get("label", []))]
    if len(names) != data.shape[1]:
        names = [f"EEG{number:03d}" for number in range(1, data.shape[1] + 1)]
        notes.append("Its channels have no names; data.channel_names lists them in order.")
    sfreq, length = float(matfile.scalar(subject.get("fsample", SFREQ))), data.shape[2]
    info = mne.create_info(names, sfreq, "eeg")
    seconds = pd.to_numeric(pd.Series(columns["ReactionTime"]), errors="coerce")
    if seconds.median() > 100:
        seconds /= 1000
        notes.append("ReactionTime was read as milliseconds.")
    events = pd.DataFrame(
        {
            "onset": (np.arange(len(data)) * length + length // 2) / sfreq,
            "duration": 0.0,
            "event": [BUTTONS.get(as_text(button), "n/a") for button in columns["Button"]],
            "ambiguity": columns["Ambiguity"],
            "reaction_time": seconds,
        }
    )
    if unanswered := (events["event"] == "n/a").sum():
        notes.append(f"{unanswered} trials have a Button other than 1 or 2, and no label.")
    epochs = mne.EpochsArray(data * 1e-6, info, tmin=-(length // 2) / sfreq)
    return Opened(epochs, notes, scales=1e-6, events=events)
