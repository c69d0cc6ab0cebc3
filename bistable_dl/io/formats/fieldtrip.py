"""FieldTrip's raw and timelock structures, with or without sensor information."""

from __future__ import annotations

from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io.constants import FIFF
from numpy.typing import NDArray

from bistable_dl.errors import InputError
from bistable_dl.io.channel_names import meg_type_from_name, standard_name
from bistable_dl.io.channels import HELMET_LIFT
from bistable_dl.io.formats.matfile import elements, records, scalar
from bistable_dl.io.opened import Opened
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.tabular.values import as_text

_TYPES = {
    **dict.fromkeys(("megmag", "meggrad", "megaxial", "meg"), "mag"),
    **dict.fromkeys(("refmag", "refgrad", "megref"), "ref_meg"),
    **dict.fromkeys(("trigger", "digital trigger"), "stim"),
    **{kind: kind for kind in ("eeg", "eog", "ecg", "emg", "misc")},
    "megplanar": "grad",
}
_METRES = {"m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3}
_NOSE_ALONG_X = ("ctf", "4d", "bti", "yokogawa", "ricoh", "eeglab", "als")


def open_structure(data: dict[str, Any], events: Any, options: ReadOptions) -> Opened:
    """Open a structure. ``events`` is the file's variable ``event``, if it has one."""
    names = [str(name) for name in elements(data["label"])]
    notes: list[str] = []
    trials, times = _trials(data, len(names))
    sfreq = float(scalar(data.get("fsample", np.nan)))
    if len(times[0]) > 1 and not np.isfinite(sfreq):
        sfreq = round((len(times[0]) - 1) / float(times[0][-1] - times[0][0]), 6)
    info = _info(data, names, sfreq, notes)
    firsts = np.array([round(float(time[0]) * sfreq) for time in times])
    spans = np.reshape(data.get("sampleinfo", []), (-1, 2))
    if len(trials) == 1:
        listed = events if events is not None else (data.get("cfg") or {}).get("event")
        first = spans[0, 0] if len(spans) else 1
        raw = mne.io.RawArray(trials[0], info)
        return Opened(raw, notes, events=_continuous_events(listed, first, sfreq))

    lengths = np.array([trial.shape[1] for trial in trials])
    start, stop = firsts.max(), (firsts + lengths).min()
    if stop <= start:
        raise InputError("Its trials have no time in common. Give them one time axis.")
    if (lengths != stop - start).any():
        notes.append(
            f"Its trials differ in extent, and were cut to the {start / sfreq:g} to "
            f"{stop / sfreq:g} s that all have."
        )
    cut = [trial[:, start - at : stop - at] for trial, at in zip(trials, firsts, strict=True)]
    epochs = mne.EpochsArray(np.array(cut, dtype=float), info, tmin=start / sfreq)
    # After resampling, sampleinfo no longer counts these samples.
    usable = len(spans) == len(trials) and (np.diff(spans)[:, 0] + 1 == lengths).all()
    begins = spans[:, 0] - 1 if usable else np.cumsum(lengths) - lengths
    table = pd.DataFrame({"onset": (begins - firsts) / sfreq, "duration": 0.0, "event": "trial"})
    about = data.get("trialinfo")
    if isinstance(about, np.ndarray) and about.size and about.dtype.kind in "fiub":
        columns = pd.DataFrame(about.reshape(len(trials), -1))
        table = table.join(columns.rename(columns=lambda index: f"trialinfo_{index + 1}"))
        table["event"] = columns[0].map(as_text)
        if columns.shape[1] > 1 and options.label_column is None:
            notes.append("Labels are trialinfo's first column; data.label_column=2 is its second.")
    else:
        notes.append("It has no numeric trialinfo, so labels must come from data.log.")
    return Opened(epochs, notes, events=table)


def _trials(data: dict[str, Any], count: int) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
    """Return each trial as ``(channels, times)``, and its time axis."""
    trial, time = data["trial"], data["time"]
    if isinstance(trial, np.ndarray) and trial.dtype != object:
        stack = trial.reshape(-1, count, trial.shape[-1])
        return list(stack), [np.ravel(time)] * len(stack)
    trials = [np.reshape(one, (count, -1)) for one in trial]
    return trials, [np.ravel(one) for one in time]


def _info(data: dict[str, Any], names: list[str], sfreq: float, notes: list[str]) -> mne.Info:
    stated: dict[str, str] = {}
    for key in ("hdr", "elec", "grad"):
        sensors = data.get(key)
        if isinstance(sensors, dict) and "label" in sensors:
            labels = elements(sensors["label"])
            kinds = elements(sensors.get("chantype", ["eeg" * (key == "elec")] * len(labels)))
            stated |= {n: _TYPES[k] for n, k in zip(labels, kinds, strict=False) if k in _TYPES}
    types = [stated.get(n) or meg_type_from_name(standard_name(n)) or "eeg" for n in names]
    if not stated:
        notes.append("It has no sensor information, so types go by name; see data.channel_types.")
    info = mne.create_info(names, sfreq, types)
    for key in ("elec", "grad"):
        if isinstance(data.get(key), dict) and "chanpos" in data[key]:
            _place(info, data[key], helmet=key == "grad")
    return info


def _place(info: mne.Info, sensors: dict[str, Any], helmet: bool) -> None:
    """Copy positions and orientations, turned so that the nose is along y."""
    system = str(sensors.get("coordsys", sensors.get("type", "")))
    if sensors.get("unit") not in _METRES:
        return
    turn = np.eye(3)
    if system.lower().startswith(_NOSE_ALONG_X):
        turn = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    points = np.reshape(sensors["chanpos"], (-1, 3)) @ turn * _METRES[sensors["unit"]]
    if helmet and system != "dewar":
        # These are head coordinates already, where MNE keeps MEG sensors in the helmet's.
        points = points - HELMET_LIFT
        info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(*HELMET_LIFT))
    normals = np.reshape(sensors.get("chanori", np.zeros_like(points)), (-1, 3)) @ turn
    kinds = elements(sensors.get("chantype", []))
    for row, name in enumerate(elements(sensors["label"])):
        if name not in info["ch_names"]:
            continue
        channel = info["chs"][info["ch_names"].index(name)]
        channel["loc"][:] = [*points[row], *np.zeros(9)]
        if (length := np.linalg.norm(normals[row])) > 0:
            channel["loc"][3:] = mne.transforms.rotation3d_align_z_axis(
                normals[row] / length
            ).T.ravel()
        if kinds[row : row + 1] == ["meggrad"]:
            channel["coil_type"] = FIFF.FIFFV_COIL_AXIAL_GRAD_5CM


def _continuous_events(listed: Any, first: float, sfreq: float) -> pd.DataFrame:
    """Name each event ``type/value``, which answers to either."""
    rows = []
    for event in records(listed, "sample"):
        parts = [as_text(scalar(event.get(key))) for key in ("type", "value")]
        onset, duration = (float(scalar(event.get(key))) for key in ("sample", "duration"))
        rows.append(((onset - first) / sfreq, duration / sfreq, "/".join(filter(None, parts))))
    return pd.DataFrame(rows, columns=["onset", "duration", "event"])
