"""The formats that can be read. A new one costs a reader and a line in ``FORMATS``."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bistable_dl.errors import InputError, listing
from bistable_dl.io.formats import (
    arrays,
    brainvision,
    containers,
    edf,
    eeglab,
    fif,
    matlab,
    text,
    vendors,
    xdf,
)
from bistable_dl.io.opened import Opened
from bistable_dl.io.recording import ReadOptions


@dataclass(frozen=True)
class Format:
    """How to open a file, and what must be known about it beforehand.

    ``files`` lists it and its companions. ``holds_recording`` looks inside, for extensions that
    other things share. ``subjects`` names them, for a file that holds several.
    """

    name: str
    open: Callable[[Path, ReadOptions, int | None], Opened]
    files: Callable[[Path], list[Path]] = lambda path: [path]
    holds_recording: Callable[[Path], bool] = lambda path: True
    subjects: Callable[[Path], list[str]] = lambda path: []


def _vendor(name: str, holds_recording: Callable[[Path], bool] = lambda path: True) -> Format:
    return Format(name, vendors.open_with_mne, vendors.same_stem, holds_recording)


_TEXT = Format(
    "a table of signals", text.open_text, holds_recording=text.holds_signals, subjects=text.subjects
)
FORMATS = {
    ".edf": Format("EDF", edf.open_edf, holds_recording=edf.holds_signals),
    ".bdf": Format("BDF", edf.open_edf),
    **dict.fromkeys((".xdf", ".xdfz"), Format("XDF", xdf.open_xdf)),
    ".gdf": Format("GDF", vendors.open_gdf),
    **dict.fromkeys(
        (".vhdr", ".ahdr"), Format("BrainVision", brainvision.open_header, brainvision.files)
    ),
    ".set": Format("EEGLAB", eeglab.open_set, eeglab.files),
    **dict.fromkeys((".fif", ".fif.gz"), Format("FIF", fif.open_fif, fif.parts, fif.holds_signals)),
    **dict.fromkeys(
        (".con", ".sqd"), Format("KIT", vendors.open_kit, holds_recording=vendors.is_kit)
    ),
    ".ds": Format("CTF", vendors.open_ctf),
    ".cnt": Format("CNT", vendors.open_cnt, vendors.same_stem),
    ".mff": Format("EGI", vendors.open_egi),
    ".raw": Format("EGI", vendors.open_egi, holds_recording=vendors.is_egi),
    ".mat": Format(
        "a MATLAB file",
        matlab.open_mat,
        holds_recording=matlab.holds_recording,
        subjects=matlab.subjects,
    ),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".xlsx"), _TEXT),
    ".eeg": _vendor("Nihon Kohden", vendors.starts_with(b"EEG-", b"QI-", b"DAE-")),
    ".cdt": _vendor("Curry"),
    ".dat": _vendor("Curry or BCI2000", vendors.is_curry_or_bci2000),
    ".data": _vendor("Nicolet", lambda path: path.with_suffix(".head").is_file()),
    ".bin": Format("Artemis or FIL", vendors.open_with_mne, vendors.opm_files, vendors.is_opm),
    ".lay": _vendor("Persyst"),
    ".mefd": Format("MEF", vendors.open_with_mne),
    ".nedf": Format("NEDF", vendors.open_nedf, vendors.same_stem),
    ".nxe": _vendor("eXimia"),
    ".ns3": _vendor("Blackrock"),
}
READABLE = tuple(dict.fromkeys([*FORMATS, *containers.SUFFIXES]))
_UNREADABLE = (".pkl", ".pickle", ".pt", ".parquet", ".nwb", ".easy", ".trc", ".xls")
# A file that is only part of a recording, and the headers that it may belong to.
_HEADERS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".dat": (".vhdr", ".lay"),
    ".vmrk": (".vhdr",),
    ".fdt": (".set",),
}


def _suffix(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def is_folder_format(path: Path) -> bool:
    return _suffix(path) in (".ds", ".mff", ".mefd")


def may_hold_arrays(path: Path) -> bool:
    return _suffix(path) in containers.SUFFIXES


def format_of(path: Path, options: ReadOptions | None = None) -> Format:
    """Return a file's format. ``data.variables`` has any container read as bare arrays."""
    if may_hold_arrays(path) and ((options and options.variables) or _suffix(path) not in FORMATS):
        described = options or ReadOptions()
        ways = (arrays.files, arrays.holds_signal, arrays.subjects)
        return Format("bare arrays", arrays.open_arrays, *(partial(way, described) for way in ways))  # type: ignore[arg-type]
    if _suffix(path) not in FORMATS:
        raise InputError(
            f"{path} is not in a known format. Readable: {listing(READABLE, 40)}. Pickles are "
            "never loaded; in Python, use Trials.from_arrays."
        )
    return FORMATS[_suffix(path)]


def recordings_among(
    files: Sequence[Path], named: bool, options: ReadOptions | None = None
) -> list[Path]:
    """Leave out companions, later parts, logs and other files. A ``named`` one is always tried."""
    if options and options.variables:
        return [f for f in files if may_hold_arrays(f) and _holds_recording(f, options)]
    if named and not may_hold_arrays(files[0]):
        headers = [files[0].with_suffix(suffix) for suffix in _HEADERS.get(_suffix(files[0]), ())]
        path = next((header for header in headers if header.is_file()), files[0])
        format_of(path)
        return [path]
    # CTF keeps its head localisations, hz.ds, inside the recording's folder or beside it.
    known = [f for f in files if _suffix(f) in FORMATS and f.name not in ("hz.ds", "hz2.ds")]
    found = [f for f in known if format_of(f) is not _TEXT and _holds_recording(f)]
    later = {part for f in found if format_of(f).name == "FIF" for part in fif.parts(f)[1:]}
    tables = [f for f in known if format_of(f) is _TEXT and _holds_recording(f)]
    if found:
        tables = [table for table in tables if text.names_electrodes(table)]
    return [file for file in found + tables if file not in later]


def passed_over(files: Sequence[Path], recordings: Sequence[Path]) -> list[Path]:
    """Return the files that are not read, though someone might take them for recordings."""

    def shape(path: Path) -> str:
        return re.sub(r"\d+", "#", re.sub(r"\.(gz|zip|bz2|xz)$", "", path.name.lower()))

    shapes, stems = set(map(shape, recordings)), {file.with_suffix("") for file in recordings}
    later = {part for f in recordings if format_of(f).name == "FIF" for part in fif.parts(f)}

    def is_likely(path: Path) -> bool:
        if shape(path) in shapes:
            return True
        if path.with_suffix("") in stems:
            return False
        if FORMATS.get(_suffix(path)) is _TEXT:
            return _holds_recording(path)
        return _suffix(path) in (".edf", ".mat", ".npz", ".h5", ".hdf5", *_UNREADABLE)

    return [file for file in sorted(set(files) - set(recordings) - later) if is_likely(file)]


def _holds_recording(path: Path, options: ReadOptions | None = None) -> bool:
    try:
        return format_of(path, options).holds_recording(path)
    except InputError:
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}.") from error
