"""BIDS sidecars, found through mne-bids.

``mne_bids.read_raw_bids`` is not used, because it creates lock files beside the sidecars that it
reads, and a user's folder is never written to.
"""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from bistable_dl.errors import InputError, listing
from bistable_dl.io.calibration import retype
from bistable_dl.io.channel_names import standard_name
from bistable_dl.io.channels import BRAIN_TYPES
from bistable_dl.io.opened import Opened
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.tabular.reader import numbers, read_table
from bistable_dl.io.tabular.values import as_text

_NAME = re.compile(r"sub-[A-Za-z0-9]+(_[a-z]+-[A-Za-z0-9+]+)*_(eeg|meg|ieeg)\.[A-Za-z.]+")
_NOT_RECORDINGS = re.compile(
    r"sub-.*_(acq-(calibration|crosstalk)_meg|markers|physio|physioevents|stim|eyetrack|motion)\..*"
)
_SIDECARS = {"events": ".tsv", "channels": ".tsv", "electrodes": ".tsv", "coordsystem": ".json"}
# Any other type that channels.tsv states, such as PD, AUDIO or EYEGAZE, is not brain signal.
_TYPES = {
    **{kind.upper(): kind for kind in ("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg", "misc")},
    **{"VEOG": "eog", "HEOG": "eog", "TRIG": "stim"},
    **{"RESP": "resp", "GSR": "gsr", "TEMP": "temperature"},
}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_NOSE_ALONG_X = ("CTF", "EEGLAB", "EEGLAB-HJ", "4DBti", "KitYokogawa")


def is_root(folder: Path) -> bool:
    return (folder / "dataset_description.json").is_file() and any(folder.glob("sub-*/"))


def is_not_a_recording(name: str) -> bool:
    return bool(_NOT_RECORDINGS.fullmatch(name))


def entities(path: Path) -> dict[str, str]:
    """Return the ``task`` and ``acq`` in a BIDS name, which become columns of its events."""
    return dict(re.findall(r"_(task|acq)-([^_]+)", path.name)) if _NAME.fullmatch(path.name) else {}


def sidecars(path: Path) -> dict[str, Path]:
    """Return a recording's sidecars by suffix, following BIDS's rules of inheritance."""
    if not _NAME.fullmatch(path.name):
        return {}
    path = path.absolute()
    subject = next((up for up in path.parents[:3] if up.name == path.name.split("_")[0]), None)
    found: dict[str, Any] = {}
    if subject and path.parent.name in ("eeg", "meg", "ieeg"):
        import mne_bids

        try:
            located = mne_bids.get_bids_path_from_fname(path, check=False)
            located.update(root=subject.parent, split=None)
            found = {
                suffix: located.find_matching_sidecar(suffix, extension, on_error="ignore")
                for suffix, extension in _SIDECARS.items()
            }
        except (KeyError, ValueError):
            # A name with entities that BIDS does not have can still have sidecars beside it.
            found = {}
    stem = re.sub(r"_split-\d+", "", path.name.rpartition("_")[0])
    for suffix, extension in _SIDECARS.items():
        if (beside := path.with_name(f"{stem}_{suffix}{extension}")).is_file():
            found[suffix] = beside
    return {suffix: Path(file) for suffix, file in found.items() if file}


def apply_sidecars(opened: Opened, path: Path, options: ReadOptions) -> None:
    """Take channels' types, status and positions from the sidecars."""
    files = sidecars(path)
    plain = ReadOptions(encoding=options.encoding, decimal=options.decimal)
    if "channels" in files:
        _apply_channels(opened, files["channels"], plain)
    if "electrodes" in files and "coordsystem" in files:
        try:
            _apply_electrodes(opened, files["electrodes"], files["coordsystem"], plain)
        except (ValueError, KeyError) as error:
            opened.notes.append(f"Positions in electrodes.tsv were not used: {error}")


def _own_names(opened: Opened, listed: Any) -> list[str | None]:
    """Return the recording's name for each listed channel."""
    own = {standard_name(name).lower(): name for name in opened.signals.ch_names}
    names = map(as_text, listed)
    return [n if n in opened.signals.ch_names else own.get(standard_name(n).lower()) for n in names]


def _apply_channels(opened: Opened, path: Path, options: ReadOptions) -> None:
    table, signals = read_table(path, options, opened.notes), opened.signals
    if "name" not in table:
        raise InputError(f"{path} needs a column called name, and has {listing(table)}.")
    names = _own_names(opened, table["name"])
    if absent := [row for row, name in zip(table["name"], names, strict=True) if name is None]:
        opened.notes.append(f"channels.tsv lists {listing(absent, 5)}, which the file lacks.")
    old, new = dict(zip(signals.ch_names, signals.get_channel_types(), strict=True)), {}
    for name, row in zip(names, table.to_dict("records"), strict=True):
        if name is None:
            continue
        stated = as_text(row.get("type")).upper()
        kind = _TYPES.get(stated, "misc" if stated and old[name] in BRAIN_TYPES else None)
        opened.typed |= {signals.ch_names.index(name)} if kind else set()
        # MEG files know their own coils better than a sidecar's coarser types.
        if kind and kind != old[name] and old[name] not in ("mag", "grad", "ref_meg"):
            new[name] = kind
        if as_text(row.get("status")).lower() == "bad" and name not in signals.info["bads"]:
            signals.info["bads"].append(name)
    if others := [name for name, kind in new.items() if kind == "misc"]:
        opened.notes.append(f"Not brain signal by channels.tsv: {listing(others, 60)}.")
    retype(signals, new)


def _apply_electrodes(opened: Opened, path: Path, system: Path, options: ReadOptions) -> None:
    about = json.loads(system.read_text(encoding="utf-8-sig"))
    frame = about.get("EEGCoordinateSystem")
    if frame not in ("CapTrak", "ElektaNeuromag", "NeuromagElektaMEGIN", *_NOSE_ALONG_X):
        return
    table = read_table(path, options)
    points = np.column_stack([numbers(table, axis, path) for axis in "xyz"])
    points *= _METRES[about["EEGCoordinateUnits"]]
    if frame in _NOSE_ALONG_X:
        points = points[:, [1, 0, 2]] * [-1, 1, 1]
    info = opened.signals.info
    for name, point in zip(_own_names(opened, table["name"]), points, strict=True):
        if name and mne.channel_type(info, index := info["ch_names"].index(name)) == "eeg":
            info["chs"][index]["loc"][:6] = [*point, 0, 0, 0]
