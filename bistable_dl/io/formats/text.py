"""Signals in a table: a row per sample, a column per channel, and perhaps times and markers."""

from __future__ import annotations

import re
from itertools import islice
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.channel_names import electrode_names, meg_type_from_name, standard_name
from bistable_dl.io.opened import Clock, Opened
from bistable_dl.io.recording import ReadOptions, several
from bistable_dl.io.tabular import column_roles
from bistable_dl.io.tabular import layout as table_layout
from bistable_dl.io.tabular.reader import numbers, read_table
from bistable_dl.io.tabular.values import as_text, is_number
from bistable_dl.io.units import parse_unit

# A table with fewer rows is a log or a list, unless it is named by itself.
LEAST_ROWS = 50
_NOT_SIGNALS = re.compile(
    r"(.*[-_. ])?(events|log|beh|channels|electrodes|scans|sessions|participants|predictions)",
    re.IGNORECASE,
)
_COUNTER = re.compile(r"column_1|index|samples?|sample.?(index|number)|unnamed: 0", re.IGNORECASE)


def _head(path: Path) -> tuple[list[str], list[list[str]]]:
    """Return a table's header and first rows; none for a file that is no table."""
    if path.suffix.lower() == ".xlsx":
        try:
            first = table_layout.workbook_rows(path, None, [], table_layout.HEAD_ROWS)
        except InputError:
            return [], []
        layout = table_layout.rows_layout(first)
        return layout.names, [cells for number, cells in first if number >= layout.first]
    encoding = table_layout.find_encoding(path, None, whole=False)
    layout = table_layout.text_layout(path, encoding)
    with path.open(encoding=encoding, errors="replace") as file:
        rows = table_layout.split_rows(file, layout.separator)
        first = list(islice(rows, table_layout.HEAD_ROWS))
    return layout.names, [cells for number, cells in first if number >= layout.first]


def _electrodes(names: list[str]) -> int:
    bare = (standard_name(column_roles.split_unit(name)[0]) for name in names)
    return sum(name.lower() in electrode_names() or bool(meg_type_from_name(name)) for name in bare)


def names_electrodes(path: Path) -> bool:
    return _electrodes(_head(path)[0]) > 1


def holds_signals(path: Path) -> bool:
    """Tell signals from logs: mostly numbers, and no column that only a log has."""
    if _NOT_SIGNALS.fullmatch(path.stem):
        return False
    names, rows = _head(path)
    if _electrodes(names) > 1:
        return bool(rows)
    if len(rows) < LEAST_ROWS or column_roles.columns_like(names, column_roles.ONLY_IN_LOGS):
        return False
    unknown = [i for i, name in enumerate(names) if not column_roles.is_known_column(name)]
    cells = [
        row[i] for row in rows for i in (unknown if names else range(len(row))) if i < len(row)
    ]
    return sum(map(is_number, cells)) > len(cells) / 2


def open_text(path: Path, options: ReadOptions, part: int | None) -> Opened:
    notes: list[str] = []
    table = read_table(path, options, notes, keep_case=True)
    if len(table) < 2:
        raise InputError(f"{path} has {len(table)} rows. Signals need a row for each sample.")
    markers = [
        column_roles.choose_column(table, name, column_roles.MARKER, "data.event_channel", path)
        for name in several(options.event_channel) or [None]
    ]
    # With a log, the settings for times describe the log.
    own = ReadOptions() if options.log else options
    clocks = [name for name in table if name not in markers]
    time = own.time_column or next(
        iter(column_roles.columns_like(clocks, column_roles.TIME[1:3])), None
    )
    time = column_roles.choose_column(table, time, (), "data.time_column", path)
    sfreq, clock = _timing(table, path, time, options.sfreq, own.time_unit)

    channels, types, scales, marked, ignored = {}, [], [], [], []
    for name in (name for name in table if name != time):
        worded = not pd.api.types.is_numeric_dtype(table[name]) and _is_words(table[name])
        if name in markers and (worded or not pd.api.types.is_numeric_dtype(table[name])):
            marked.append(_worded_markers(table[name], sfreq, clock))
        elif name not in markers and (worded or _is_bookkeeping(table[name])):
            ignored.append(name)
        else:
            bare, unit = (name, None) if name in markers else column_roles.split_unit(name)
            scales.append((parse_unit(unit or "V") or ("V", 1.0))[1])
            channels[bare if bare not in channels else name] = numbers(table, name, path)
            types.append("stim" if name in markers else meg_type_from_name(standard_name(bare)))
    if all(kind == "stim" for kind in types):
        raise InputError(
            f"{path} has no column of signal among {listing(table)}. If it is a log, give it as "
            "data.log, and the recordings as data.path."
        )
    if ignored:
        notes.append(f"Columns that are not signals were left out: {listing(ignored)}.")
    data = np.array(list(channels.values())) * np.array(scales)[:, None]
    is_marker = [kind == "stim" for kind in types]
    data[is_marker] = np.nan_to_num(data[is_marker])
    info = mne.create_info(list(channels), sfreq, [kind or "eeg" for kind in types])
    opened = Opened(mne.io.RawArray(data, info), notes, np.array(scales), clock=clock)
    opened.marks_first_sample = True
    if marked:
        opened.events, opened.event_columns = pd.concat(marked, ignore_index=True), True
    return opened


def _is_words(column: pd.Series) -> bool:
    values = column.dropna().astype(str)
    return bool(values.map(is_number).sum() <= len(values) / 2)


def _is_bookkeeping(column: pd.Series) -> bool:
    """Tell row numbers, clocks, ids and empty columns from channels."""
    name = str(column.name)
    if _COUNTER.fullmatch(name) and pd.api.types.is_numeric_dtype(column):
        return bool(np.mean(np.diff(column) == 1) > 0.9)
    return column_roles.is_known_column(name) or (column.isna().all() and not _electrodes([name]))


def _worded_markers(column: pd.Series, sfreq: float, clock: Clock | None) -> pd.DataFrame:
    """Make an event of each run of rows with one word."""
    words = column.map(as_text).to_numpy(object)
    starts = np.flatnonzero(np.append(True, words[1:] != words[:-1]))
    onsets = clock.to_real(starts / sfreq) if clock else starts / sfreq
    lengths = np.diff(starts, append=len(words))
    events = pd.DataFrame({"onset": onsets, "duration": lengths / sfreq, "event": words[starts]})
    return events[~events["event"].isin(["", "0", "0.0"])]


def _timing(
    table: pd.DataFrame, path: Path, time: str | None, given: float | None, unit: str | None
) -> tuple[float, Clock | None]:
    """Return the rate, and the gaps that the column of times shows."""
    if time is None:
        if given is None:
            raise InputError(f"{path} has no column of times. Give its rate in data.sfreq.")
        return float(given), None
    times = numbers(table, time, path, times=True)
    steps: NDArray[np.float64] = np.diff(times)
    usual = float(np.median(steps))
    if not usual > 0 or (steps < -10 * usual).any():
        if given is not None and not (steps < 0).any():
            return float(given), None
        row = table.index[1 + np.argmax(~(steps > 0))]
        raise InputError(
            f"{path}, row {row}, column {time}: the time is missing or does not advance. Put the "
            "rows in order or, if the times are only coarse, give the rate in data.sfreq."
        )
    gaps = steps > 1.5 * usual + 10 * np.percentile(np.abs(steps - usual), 95)
    step = float(steps[~gaps].mean())
    unit = unit or column_roles.time_unit_of(time)
    sfreq = given or {"ms": 1e3, "us": 1e6}.get(unit or "s", 1.0) / step
    if given is None and (sfreq < 10 or unit == "samples"):
        raise InputError(
            f"{path}: its column {time} advances by {step:g} a row, which as seconds is "
            f"{1 / step:g} Hz. Give the rate in data.sfreq, or set data.time_unit=ms."
        )
    # Rounded times leave the rate uncertain by about a sample over the whole file.
    if given is None and abs(sfreq - round(sfreq)) * len(times) < sfreq:
        sfreq = round(sfreq)
    firsts = np.append(0, 1 + np.flatnonzero(gaps))
    real = (times[firsts] - times[0]) / step / sfreq
    return float(sfreq), Clock(real, firsts / sfreq) if gaps.any() else None
