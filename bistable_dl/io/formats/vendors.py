"""Formats that MNE's own readers handle with little help."""

from __future__ import annotations

import glob
import re
import struct
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np

from bistable_dl.errors import InputError
from bistable_dl.io.opened import Opened, false_claim
from bistable_dl.io.recording import ReadOptions

KIT_LINES = 8


def _start(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def starts_with(*marks: bytes) -> Callable[[Path], bool]:
    return lambda path: _start(path, 16).startswith(marks)


def same_stem(path: Path) -> list[Path]:
    """Return a file and those of its stem, which is how most vendors name companions."""
    return [path, *sorted(set(path.parent.glob(f"{glob.escape(path.stem)}.*")) - {path})]


def is_curry_or_bci2000(path: Path) -> bool:
    return path.with_suffix(".dap").is_file() or starts_with(b"BCI2000V", b"HeaderLen")(path)


def is_opm(path: Path) -> bool:
    return any(path.with_suffix(suffix).is_file() for suffix in (".txt", ".json"))


def opm_files(path: Path) -> list[Path]:
    return [path, *sorted(path.parent.glob(f"{glob.escape(path.stem.removesuffix('_meg'))}[._]*"))]


def is_egi(path: Path) -> bool:
    return 2 <= int.from_bytes(_start(path, 4), "big") <= 7


def is_kit(path: Path) -> bool:
    """Marker measurements have the same extension as recordings."""
    return not re.search(r"(?<![a-z])(mrk|markers?)(?![a-z])", path.stem.lower())


def _in_microvolts(raw: mne.io.BaseRaw) -> Opened:
    return Opened(raw, scales=np.where(np.equal(raw.get_channel_types(), "stim"), 1.0, 1e-6))


def open_with_mne(path: Path, options: ReadOptions, part: int | None) -> Opened:
    return Opened(mne.io.read_raw(path))


def open_gdf(path: Path, options: ReadOptions, part: int | None) -> Opened:
    start = _start(path, 256)
    if start.startswith(b"GDF") and len(start) == 256:
        records = struct.unpack("<q", start[236:244])[0]
        count = struct.unpack("<I" if start[4:5] == b"1" else "<H2x", start[252:])[0]
        if (least := count * (256 + max(records, 0))) > (size := path.stat().st_size):
            raise false_claim(path, f"{records:,} records of {count:,} signals", least, size)
    return _in_microvolts(mne.io.read_raw_gdf(path))


def open_cnt(path: Path, options: ReadOptions, part: int | None) -> Opened:
    """ANT and Neuroscan share the extension."""
    if starts_with(b"RIFF", b"RF64")(path):
        return _in_microvolts(mne.io.read_raw_ant(path))
    return _in_microvolts(mne.io.read_raw_cnt(path))


def open_egi(path: Path, options: ReadOptions, part: int | None) -> Opened:
    opened = _in_microvolts(mne.io.read_raw_egi(path, events_as_annotations=True))
    # Each kind of event has a channel too, which would only repeat the annotations.
    opened.stored = lambda index: np.zeros(opened.signals.n_times)
    return opened


def open_ctf(path: Path, options: ReadOptions, part: int | None) -> Opened:
    if not (path / f"{path.stem}.res4").is_file() and (inside := list(path.glob("*.res4"))):
        raise InputError(
            f"{path} was renamed, and its files were not. Call it {inside[0].stem}.ds again, or "
            "rename the files in it to match."
        )
    from mne.io.ctf.res4 import _read_res4

    raw, header = mne.io.read_raw_ctf(path), _read_res4(str(path))
    seams = np.arange(header["nsamp"], raw.n_times, header["nsamp"]) / raw.info["sfreq"]
    if not len(seams):
        return Opened(raw)
    # Continuous data is stored as "trials" too, but only triggered ones have a time before zero.
    if not header["pre_trig_pts"]:
        return Opened(
            raw, [f"Its {len(seams) + 1} trials have no pre-trigger time, and are joined."]
        )
    raw.annotations.append(seams, 0.0, "boundary")
    return Opened(raw)


def open_kit(path: Path, options: ReadOptions, part: int | None) -> Opened:
    """Triggers are taken from the analog lines, since MNE's STI 014 assumes their polarity."""
    try:
        raw = mne.io.read_raw_kit(path)
    except TypeError:
        return _open_kit_epochs(path)
    except ValueError as error:
        if "stim" not in str(error):
            raise
        raw = mne.io.read_raw_kit(path, stim=None)
    types = raw.get_channel_types()
    lines = [index for index, kind in enumerate(types) if kind == "misc"]
    named = [index for index in lines if raw.ch_names[index].upper().startswith("TRIG")]
    return Opened(raw, trigger_lines=(named or lines)[:KIT_LINES])


def _open_kit_epochs(path: Path) -> Opened:
    """An epoched KIT file has no labels, so they must come from a log."""
    from mne.io.kit.kit import get_kit_info

    about = get_kit_info(path, allow_unknown_format=False)[1]
    starts = np.arange(about["n_epochs"]) * about["frame_length"]
    events = np.column_stack([starts, 0 * starts, np.ones_like(starts)])
    epochs = mne.read_epochs_kit(path, events, {"trial": 1})
    return Opened(epochs)
