"""EEGLAB data sets, continuous or epoched, with their events' own fields as columns."""

from __future__ import annotations

from pathlib import Path, PureWindowsPath
from typing import Any

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError
from bistable_dl.io.formats import matfile
from bistable_dl.io.opened import Opened, check_fits, false_claim
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.tabular.values import as_text, column_name

_FIELDS = ["EEG", "nbchan", "pnts", "trials", "srate", "xmin", "event", "datfile"]
_BOOKKEEPING = ["type", "latency", "duration", "urevent", "epoch", "event", "onset"]
# A data set this small keeps its signals in another file, and is quick to look into.
_HEADER_BYTES = 2**22


def _dataset(path: Path, fields: list[str]) -> dict[str, Any]:
    content = matfile.load(path, fields)
    return dict(content.get("EEG", content))


def _data_file(path: Path, dataset: dict[str, Any]) -> Path | None:
    """Return the file that MNE will read the signals from, if it is not the data set itself."""
    stated = next((v for k in ("data", "datfile") if isinstance(v := dataset.get(k), str)), "")
    if not stated or isinstance(dataset.get("data"), np.ndarray):
        return None
    named = path.parent / PureWindowsPath(stated).name
    return named if named.is_file() else path.with_suffix(".fdt")


def files(path: Path) -> list[Path]:
    data: Path | None = path.with_suffix(".fdt")
    if not path.with_suffix(".fdt").is_file() and path.stat().st_size < _HEADER_BYTES:
        data = _data_file(path, _dataset(path, ["EEG", "data"]))
    return [path, data] if data and data.is_file() else [path]


def open_set(path: Path, options: ReadOptions, part: int | None) -> Opened:
    small = path.stat().st_size < _HEADER_BYTES
    dataset, notes = _dataset(path, _FIELDS + ["data"] * small), []
    if "pnts" not in dataset:
        raise InputError(f"{path} holds no EEGLAB data set: it has neither EEG nor pnts.")
    channels, samples, trials = (int(dataset.get(key, 1)) for key in ("nbchan", "pnts", "trials"))
    count, claim = channels * samples * trials, f"{channels:,} x {samples:,} x {trials:,} samples"
    data, own = _data_file(path, dataset), path.with_suffix(".fdt")
    if data is None:
        held = sum(variable.n_bytes for variable in matfile.variables(path))
        if count > held:
            raise false_claim(path, claim, 4 * count, held)
    elif not data.is_file():
        raise InputError(f"{path} keeps its signals in {own.name}, which is not beside it.")
    elif data != own and own.is_file():
        raise InputError(
            f"{path} names {data.name} for its signals, though {own.name} is beside it too. It was "
            "renamed outside EEGLAB: save it again there, or move it and its own .fdt elsewhere."
        )
    elif 4 * count != data.stat().st_size:
        raise false_claim(path, f"{claim} in {data.name}", 4 * count, data.stat().st_size)
    elif isinstance(stated := dataset.get("data"), str) and not stated.endswith(data.name):
        notes.append("The data set names another file; the .fdt of its stem was used.")
    if trials > 1:
        check_fits(path, 3 * 8.0 * count)
        signals = mne.read_epochs_eeglab(path)
    else:
        signals = mne.io.read_raw_eeglab(path)
    return Opened(signals, notes, scales=1e-6, events=_events(dataset, trials, samples, notes))


def _events(
    dataset: dict[str, Any], trials: int, samples: int, notes: list[str]
) -> pd.DataFrame | None:
    listed = matfile.records(dataset.get("event"), "latency")
    rows = [{column_name(k): matfile.scalar(v) for k, v in event.items()} for event in listed]
    table, sfreq = pd.DataFrame(rows).dropna(axis=1, how="all"), float(dataset["srate"])
    if not {"type", "latency"} <= set(table):
        return None
    table = table.dropna(subset="latency")
    events = pd.DataFrame(
        {
            "onset": (table["latency"].astype(float) - 1) / sfreq,
            "duration": pd.to_numeric(table.get("duration", 0.0), errors="coerce") / sfreq,
            "event": table["type"].map(as_text),
        }
    ).join(table.drop(columns=_BOOKKEEPING, errors="ignore"))
    if trials == 1:
        return events
    # MNE joins the names of all an epoch's events. Its label is the one at time zero.
    zeros = np.arange(trials) * samples / sfreq - float(dataset["xmin"])
    distances = np.abs(events["onset"].to_numpy() - zeros[:, None])
    if (distances.min(axis=1) > 1.5 / sfreq).any():
        notes.append("Not every epoch has an event at time 0, so each is named by all its events.")
        return None
    chosen = events.iloc[distances.argmin(axis=1)].reset_index(drop=True)
    together = distances <= distances.min(axis=1, keepdims=True) + 0.5 / sfreq
    return chosen.assign(event=["/".join(dict.fromkeys(events["event"][row])) for row in together])
