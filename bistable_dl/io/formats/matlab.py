"""Choosing the reader of a ``.mat`` file by its content."""

from __future__ import annotations

from pathlib import Path

from bistable_dl.errors import InputError, listing
from bistable_dl.io.formats import eeglab, fieldtrip, matfile, necker
from bistable_dl.io.opened import Opened
from bistable_dl.io.recording import ReadOptions

_FIELDTRIP = frozenset({"trial", "time", "label"})
_EEGLAB = frozenset({"nbchan", "pnts", "srate"})


def _with_fields(path: Path, fields: frozenset[str]) -> list[str]:
    return [variable.name for variable in matfile.variables(path) if fields <= variable.fields]


def _is_eeglab(path: Path) -> bool:
    names = {variable.name for variable in matfile.variables(path)}
    return names >= _EEGLAB or "EEG" in _with_fields(path, _EEGLAB)


def holds_recording(path: Path) -> bool:
    return bool(_with_fields(path, _FIELDTRIP) or _with_fields(path, necker.FIELDS)) or _is_eeglab(
        path
    )


def subjects(path: Path) -> list[str]:
    count = len(necker.subjects(path)) if _with_fields(path, necker.FIELDS) else 0
    return [f"{number:02d}" for number in range(1, count + 1)] if count > 1 else []


def open_mat(path: Path, options: ReadOptions, part: int | None) -> Opened:
    if _with_fields(path, necker.FIELDS):
        return necker.open_subject(path, part or 0)
    if _is_eeglab(path):
        return eeglab.open_set(path, options, part)
    names = _with_fields(path, _FIELDTRIP)
    content = matfile.load(path, [*names, "event"])
    structures = [
        name
        for name in names
        if isinstance(content[name], dict) and set(content[name]) >= _FIELDTRIP
    ]
    if len(structures) != 1:
        found = listing(structures or [variable.name for variable in matfile.variables(path)])
        raise InputError(
            f"{path} must hold one FieldTrip structure (with trial, time and label) or an EEGLAB "
            f"data set. Its variables are: {found}. Save the recording by itself."
        )
    return fieldtrip.open_structure(content[structures[0]], content.get("event"), options)
