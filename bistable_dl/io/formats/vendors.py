"""Formats that MNE's own readers handle with little help."""

from __future__ import annotations

import glob
import re
import struct
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from bistable_dl.errors import InputError
from bistable_dl.io.opened import Opened, check_fits, false_claim
from bistable_dl.io.recording import ReadOptions

KIT_LINES = 8
# The numbers of channels and samples, and where the events start.
_CNT_FIELDS = (("<H", 370), ("<i", 864), ("<i", 886))
_GDF_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}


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
        _check_gdf_tables(path, max(records, 0), count)
    return _in_microvolts(mne.io.read_raw_gdf(path))


def _check_gdf_tables(path: Path, records: int, count: int) -> None:
    """Refuse counts of samples and events that the file cannot hold, before MNE allocates."""
    header, size = _start(path, 256 * (count + 1)), path.stat().st_size
    samples, types = np.frombuffer(header, "<u4", 2 * count, 256 + 216 * count).reshape(2, -1)
    widths = [_GDF_WIDTHS.get(int(kind), 1) for kind in types]
    table = len(header) + records * sum(int(n) * w for n, w in zip(samples, widths, strict=True))
    if table > 2 * size:
        raise false_claim(path, f"{records:,} records of {samples.max():,} samples", table, size)
    version = float(header[4:8])
    if version >= 1.9:
        table += 256 * int.from_bytes(header[184:186], "little") - len(header)
    with path.open("rb") as file:
        file.seek(max(table, 0))
        start = file.read(8)
    events = int.from_bytes(start[4:] if version < 1.94 else start[1:4], "little")
    if start[:1] in (b"\x01", b"\x03") and 6 * events > size - table:
        raise false_claim(path, f"{events:,} events", 6 * events, size - table)


def open_cnt(path: Path, options: ReadOptions, part: int | None) -> Opened:
    """ANT and Neuroscan share the extension."""
    if starts_with(b"RIFF", b"RF64")(path):
        return _in_microvolts(mne.io.read_raw_ant(path))
    header, size = _start(path, 900), path.stat().st_size
    count, samples, table = (struct.unpack_from(f, header, at)[0] for f, at in _CNT_FIELDS)
    first = 900 + 75 * count
    if not count or first >= size or (size < 2e9 and not first < table <= size):
        raise false_claim(path, f"{count:,} channels", max(first, table), size)
    held = (table if size < 2e9 else size) - first
    width, notes = held / (count * samples or 1), []
    if width not in (2, 4):
        width = _cnt_width(path, first, count, held)
        notes.append(
            f"Its header does not tell the samples' size; they look like {8 * width} bits."
        )
    raw = mne.io.read_raw_cnt(path, data_format=f"int{8 * width:g}", recompute_n_samples=size < 2e9)
    return replace(_in_microvolts(raw), notes=notes)


def _cnt_width(path: Path, first: int, count: int, held: int) -> int:
    """In 32-bit samples the upper half barely moves. In 16-bit ones it is another sample."""
    rows = min(held // (4 * count), 2000)
    halves = np.fromfile(path, "<i2", 2 * count * rows, offset=first).reshape(rows, count, 2)
    low, high = np.abs(np.diff(halves.astype(float), axis=0)).mean(axis=(0, 1))
    signs = np.isin(halves[..., 1], (0, -1)).all()
    return 4 if signs or high < low / 50 else 2


def open_nedf(path: Path, options: ReadOptions, part: int | None) -> Opened:
    """Read it whole, since MNE's partial reads fail inside a block of five samples."""
    raw = mne.io.read_raw_nedf(path)
    if (least := 3 * len(raw.ch_names) * int(raw.n_times)) > 2 * (size := path.stat().st_size):
        raise false_claim(path, f"{raw.n_times:,} samples", least, size)
    check_fits(path, 8.0 * least)
    return Opened(raw.load_data())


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
    raw = mne.io.read_raw_ctf(path)
    # The samples in a trial, and those before its trigger, which MNE does not pass on.
    length, before = struct.unpack_from(">i24xi", _start(path / f"{path.stem}.res4", 1320), 1288)
    seams = np.arange(length, raw.n_times, length) / raw.info["sfreq"]
    if not len(seams):
        return Opened(raw)
    # Continuous data is stored as "trials" too, but only triggered ones have a time before zero.
    if not before:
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
