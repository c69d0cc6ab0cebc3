"""BrainVision: a header, with data and markers in files that may have been renamed since."""

from __future__ import annotations

import re
from pathlib import Path, PureWindowsPath

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError
from bistable_dl.io.calibration import retype
from bistable_dl.io.opened import Opened, false_claim
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.units import parse_unit

_WIDTHS = {"INT_16": 2, "UINT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_MNE_SCALES = {"": 1e-6, "V": 1.0, "mV": 1e-3, "\u00b5V": 1e-6, "uV": 1e-6, "nV": 1e-9}


def _pairs(path: Path) -> list[tuple[str, str]]:
    """Return the lower-case keys of a header or marker file, each with its value."""
    content = path.read_bytes()
    try:
        text = content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    pairs = re.findall(r"(?<![^\r\n])(\w+)=([^\r\n]*)", text.split("[Comment]")[0])
    return [(key.lower(), value.strip()) for key, value in pairs]


def _entries(path: Path) -> dict[str, str]:
    return dict(reversed(_pairs(path)))


def _companion(path: Path, stated: str, suffixes: tuple[str, ...]) -> Path | None:
    """Prefer the header's own stem, since a renamed copy still names the original's files."""
    name = PureWindowsPath(stated).name
    endings = [PureWindowsPath(stated).suffix, *suffixes, *map(str.upper, suffixes)]
    options = [path.with_suffix(ending) for ending in endings if ending]
    options += [path.parent / name] if name else []
    return next((option for option in options if option.is_file()), None)


def _companions(path: Path, header: dict[str, str]) -> tuple[Path, Path | None]:
    data = _companion(path, header.get("datafile", ""), (".eeg", ".dat"))
    markers = _companion(path, header.get("markerfile", ""), (".vmrk", ".amrk"))
    if data is None:
        raise InputError(
            f"{path} keeps its signals in {header.get('datafile')!r}, and neither that nor "
            f"{path.stem}.eeg is beside it. Copy the .vhdr, .vmrk and .eeg files together."
        )
    return data, markers


def files(path: Path) -> list[Path]:
    return [path, *filter(None, _companions(path, _entries(path)))]


def open_header(path: Path, options: ReadOptions, part: int | None) -> Opened:
    header, notes = _entries(path), []
    data, markers = _companions(path, header)
    for key, file in (("datafile", data), ("markerfile", markers)):
        if file and key in header and PureWindowsPath(header[key]).name != file.name:
            notes.append(f"The header names another file; the {file.suffix} of its stem was used.")
    if markers is None and header.get("markerfile"):
        notes.append(f"Its marker file {header['markerfile']} is missing, so it has no markers.")
    _check_size(path, data, header)
    overrides = {"data_fname": data.name, "marker_fname": False}
    raw = mne.io.read_raw_brainvision(path, overrides=overrides)

    lines = [header.get(f"ch{number}", "") for number in range(1, len(raw.ch_names) + 1)]
    units = [(line.split(",") + [""] * 4)[3].replace("\xc2", "") for line in lines]
    opened = Opened(raw, notes, np.array([_MNE_SCALES.get(unit, 1.0) for unit in units]))
    opened.stated = {
        index: unit[1]
        for index, text in enumerate(units)
        if text not in _MNE_SCALES and (unit := parse_unit(text)) and unit[0] == "V"
    }
    retype(raw, {raw.ch_names[index]: "eeg" for index in opened.stated})
    if markers:
        opened.events = _markers(markers, raw.info["sfreq"])
        last, length = opened.events["onset"].max(), raw.n_times / raw.info["sfreq"]
        if last > length + 1:
            raise InputError(
                f"{data} holds {length:g} s, but {markers.name} has markers up to {last:g} s. It "
                "is cut short or belongs to another recording; copy it again."
            )
    return opened


def _check_size(path: Path, data: Path, header: dict[str, str]) -> None:
    if not header.get("numberofchannels", "").isdecimal():
        raise InputError(f"{path} has no line such as NumberOfChannels=32. Export it again.")
    if header.get("dataformat") not in ("BINARY", "ASCII"):
        raise InputError(f"{path} has neither DataFormat=BINARY nor DataFormat=ASCII.")
    channels, size = int(header["numberofchannels"]), data.stat().st_size
    width = _WIDTHS.get(header.get("binaryformat", ""), 1)
    frame = width * (channels + (path.suffix.lower() == ".ahdr"))
    samples = int(header.get("datapoints") or 1)
    if channels < 1 or frame * samples > size:
        claim = f"{channels:,} channels" + (f" of {samples:,} samples" if samples > 1 else "")
        raise false_claim(path, f"{claim} in {data.name}", abs(frame * samples), size)
    if width > 1 and size % frame:
        raise InputError(
            f"{data} has {size:,} bytes, which is no whole number of samples of the {channels} "
            f"channels in {path.name}. It is cut short or belongs to another header; copy it again."
        )


def _markers(path: Path, sfreq: float) -> pd.DataFrame:
    """Name markers as MNE does. Those past the end are kept, so that their trials are counted."""
    rows = []
    for key, line in _pairs(path):
        if re.fullmatch(r"mk\d+", key):
            kind, name, position, size = [*line.split(","), "", "", ""][:4]
            if not re.fullmatch(r"\s*-?\d+\s*", position):
                raise InputError(
                    f"{path}: {key.title()}={line} has no sample in its third place, as in "
                    "Mk2=Stimulus,S  1,500,1,0."
                )
            name = f"{kind}/{name}".replace(r"\1", ",")
            length = int(size) if size.isdecimal() else 0
            rows.append(((int(position) - 1) / sfreq, length / sfreq, name))
    return pd.DataFrame(rows, columns=["onset", "duration", "event"])
