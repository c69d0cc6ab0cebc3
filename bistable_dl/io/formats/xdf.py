"""Lab Streaming Layer's XDF: one stream of signals, and the others' markers on its clock."""

from __future__ import annotations

import gzip
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, check_choice, listing
from bistable_dl.io.clocks import fit_stamps
from bistable_dl.io.opened import Opened, SettingNeededError, check_fits, false_claim
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.tabular.values import as_text
from bistable_dl.io.units import parse_unit

Stream = dict[str, Any]

_HEADER, _SAMPLES = 2, 3
_TYPES = {
    **{kind: kind for kind in ("eeg", "eog", "ecg", "emg", "ecog", "seeg")},
    **dict.fromkeys(("trg", "trigger", "stim", "marker", "markers"), "stim"),
    **dict.fromkeys(("", "exg", "signal", "data"), "eeg"),
    "meg": "mag",
}


def open_xdf(path: Path, options: ReadOptions, part: int | None) -> Opened:
    import pyxdf

    notes = _check_chunks(path)
    with _complaints() as complaints:
        streams = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    notes += [f"Part of the file is damaged, and was skipped ({c})" for c in complaints[:1]]
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    main = _main_stream(streams, options)
    stamps, nominal = np.asarray(main["time_stamps"], float), float(_text(main, "nominal_srate"))
    if len(stamps) < 2 or not np.isfinite(stamps).all() or not (fit := fit_stamps(stamps)):
        raise InputError(f"The times of the stream {_text(main, 'name')} do not advance.")
    sfreq = fit.rate(len(stamps), nominal)
    if sfreq != nominal:
        notes.append(f"The stream states {nominal:g} Hz, and its times show {sfreq:g} Hz.")
    opened = _signals(main, sfreq, notes)
    opened.start, opened.clock = fit.at_rate(sfreq)

    markers = [stream for stream in streams if _is_markers(stream)]
    parts = [_events(stream, several=len(markers) > 1) for stream in markers]
    if parts:
        events = pd.concat(parts, ignore_index=True)
        opened.events = events.assign(onset=opened.start.to_real(events["onset"]))
    if unused := [s for s in streams if s is not main and not _is_markers(s)]:
        names = listing(_text(stream, "name") for stream in unused)
        notes.append(f"Left out the streams {names}; data.stream chooses the one of signals.")
    return opened


def _text(stream: Stream, key: str) -> str:
    return str((stream.get("info", stream).get(key) or [""])[0] or "").strip()


def _is_markers(stream: Stream) -> bool:
    words = _text(stream, "channel_format") == "string"
    irregular = not float(_text(stream, "nominal_srate")) and _text(stream, "channel_count") == "1"
    return words or irregular or _text(stream, "type").lower() in ("marker", "markers", "events")


def _main_stream(streams: list[Stream], options: ReadOptions) -> Stream:
    signals = [stream for stream in streams if not _is_markers(stream)]
    if options.stream is not None:
        check_choice("data.stream", str(options.stream), [_text(s, "name") for s in signals])
        signals = [stream for stream in signals if _text(stream, "name") == str(options.stream)]
    brain = [s for s in signals if _text(s, "type").lower() in ("eeg", "meg", "exg")] or signals
    if not brain:
        raise InputError("It has no stream of signals with any sample.")
    if len(brain) > 1:
        names = [_text(stream, "name") for stream in brain]
        message = f"It has the streams {listing(names)}. Name the one to use in data.stream."
        raise SettingNeededError(message, stream=names[0])
    return brain[0]


def _signals(stream: Stream, sfreq: float, notes: list[str]) -> Opened:
    data = np.asarray(stream["time_series"], dtype=float).T
    described: Any = stream["info"]
    for key in ("desc", "channels"):
        described = (described.get(key) or [None])[0] or {}
    channels = [channel or {} for channel in described.get("channel", [])]
    channels = channels if len(channels) == len(data) else [{}] * len(data)
    names = [_text(channel, "label") or f"ch{n}" for n, channel in enumerate(channels, 1)]
    stated = [_text(channel, "type").lower() for channel in channels]
    types = [_TYPES.get(kind, "misc") for kind in stated]
    units = [parse_unit(_text(channel, "unit")) for channel in channels]
    scales = np.array(
        [
            unit[1] if unit and kind != "stim" else 1.0
            for unit, kind in zip(units, types, strict=True)
        ]
    )
    raw = mne.io.RawArray(data * scales[:, None], mne.create_info(names, sfreq, types))
    unitless = {index for index, unit in enumerate(units) if not unit and not stated[index]}
    return Opened(raw, notes, scales, unitless=unitless)


def _events(stream: Stream, several: bool) -> pd.DataFrame:
    """Name events by their first value, after their stream's name if there are several."""
    prefix = f"{_text(stream, 'name')}/" * several
    names = [as_text(row[0]) for row in stream["time_series"]]
    events = pd.DataFrame({"onset": stream["time_stamps"], "duration": 0.0, "event": names})
    keep = events["event"] != ""
    if float(_text(stream, "nominal_srate")):
        keep &= (events["event"] != events["event"].shift()) & (events["event"] != "0")
    return events[keep].assign(event=prefix + events["event"][keep])


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect the errors that pyxdf only logs."""
    found: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        found.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(collect)
    try:
        yield found
    finally:
        logger.removeFilter(collect)


def _check_chunks(path: Path) -> list[str]:
    """Refuse counts that the file cannot hold, since pyxdf allocates for them first."""

    def counted(start: bytes) -> tuple[int, int]:
        width = start[0] if start else 0
        return int.from_bytes(start[1 : 1 + width], "little"), 1 + width

    widths: dict[bytes, int] = {}
    at = 4
    with gzip.open(path) if path.suffix.lower() == ".xdfz" else path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise InputError(f"{path} does not start as an XDF file does.")
        end = file.seek(0, 2)
        check_fits(path, 6.0 * end)
        while at < end:
            file.seek(at)
            size, skip = counted(start := file.read(24))
            if skip - 1 not in (1, 4, 8) or size < 2 or size > end:
                raise InputError(f"{path} is damaged at byte {at:,}. Copy it again.")
            tag = int.from_bytes(start[skip : skip + 2], "little")
            stream = start[skip + 2 : skip + 6]
            if tag == _HEADER:
                count = re.search(rb"<channel_count>\s*(\d{1,18})", start + file.read(size))
                widths[stream] = int(count[1]) if count else 0
            values = counted(start[skip + 6 :])[0] * (1 + widths.get(stream, 0))
            if tag == _SAMPLES and values > size:
                raise false_claim(path, f"{values:,} values in one chunk", values, size)
            at += skip + size
    return ["The file is cut short, and was read as far as it goes."] * (at > end)
