"""Signals in a table: a row per sample, a column per channel, and perhaps times and markers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, listing
from bistable_dl.io.channel_names import electrode_names, meg_type_from_name, standard_name
from bistable_dl.io.clocks import Clock, Start, Times, fit_stamps, unix_ticks
from bistable_dl.io.events.names import UNNAMED, spelling
from bistable_dl.io.events.triggers import runs_as_events
from bistable_dl.io.formats import devices
from bistable_dl.io.opened import Opened
from bistable_dl.io.recording import ReadOptions, several
from bistable_dl.io.tabular import column_roles
from bistable_dl.io.tabular import layout as table_layout
from bistable_dl.io.tabular.reader import numbers, read_table
from bistable_dl.io.tabular.values import as_text, column_name, is_number
from bistable_dl.io.units import parse_unit
from bistable_dl.trials import natural_key

# A table with fewer rows is a log or a list, unless it is named by itself.
LEAST_ROWS = 50
_NOT_SIGNALS = re.compile(
    r"(.*[-_. ])?(events|log|beh|channels|electrodes|scans|sessions|participants|predictions)",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"(ch|chan|channel|eeg|exg channel|raw)[-_. ]?[a-z]{0,2}\d+", re.IGNORECASE)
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
    if len(rows) >= LEAST_ROWS and _names_signals(names):
        return True
    if len(rows) < LEAST_ROWS or column_roles.columns_like(names, column_roles.ONLY_IN_LOGS):
        return False
    unknown = [i for i, name in enumerate(names) if not column_roles.is_known_column(name)]
    cells = [
        row[i] for row in rows for i in (unknown if names else range(len(row))) if i < len(row)
    ]
    return sum(map(is_number, cells)) > len(cells) / 2


def _names_signals(names: list[str]) -> bool:
    long = {"channel", "value", "time"} <= {name.lower() for name in names}
    return long or sum(bool(_NUMBERED.fullmatch(name)) for name in names) > 1


def subjects(path: Path) -> list[str]:
    """Return the subjects of a table that holds several."""
    if not (found := column_roles.columns_like(_head(path)[0], column_roles.SUBJECT)):
        return []
    ids = _subject_ids(read_table(path, keep_case=True), found[0])
    return sorted(set(ids), key=natural_key) if ids.nunique() > 1 else []


def _subject_ids(table: pd.DataFrame, column: str) -> pd.Series:
    return table[column].ffill().bfill().map(as_text)


def open_text(path: Path, options: ReadOptions, part: int | None) -> Opened:
    notes: list[str] = []
    table = read_table(path, options, notes, keep_case=True)
    if part is not None:
        ids = _subject_ids(table, column_roles.columns_like(table, column_roles.SUBJECT)[0])
        table = table[ids == sorted(set(ids), key=natural_key)[part]]
    table = _widened(table, path)
    if len(table) < 2:
        raise InputError(f"{path} has {len(table)} rows. Signals need a row for each sample.")
    device = devices.recognise(table, _preamble(path))
    markers = _marker_columns(table, path, options, device)
    # With a log, the settings for times describe the log.
    own = ReadOptions() if options.log else options
    clocks = [name for name in table if name not in markers]
    time = own.time_column or next(
        iter(column_roles.columns_like(clocks, column_roles.TIME[1:3])), None
    )
    time = column_roles.choose_column(table, time, (), "data.time_column", path)
    table, lone = _without_marker_rows(table, markers, time)
    stamps = numbers(table, time, path, times=True) if time else _unnamed_stamps(table)
    length = _epoch_length(stamps)
    timing = _Timing(path, table, time, options.sfreq, own.time_unit, device and device.rate)
    sfreq, start, clock = timing.of(stamps if stamps is None else stamps[:length])

    worded = [name for name in markers if len(lone) or _has_names(table[name], options)]
    opened = _signals(
        table.drop(columns=[time, *worded], errors="ignore"), path, markers, device, sfreq
    )
    opened.notes[:0] = notes + [
        f"Read as a table of {device.name}." for device in [device] if device
    ]
    if length and start:
        return _as_epochs(opened, table, length, start.stamp, markers, options)
    opened.start, opened.clock, opened.software_markers = start, clock, True
    if worded:
        runs = [runs_as_events(table[name].map(as_text), sfreq, options) for name in worded]
        events = pd.concat([*runs, lone.assign(onset=lone["onset"] / sfreq)], ignore_index=True)
        opened.events = events.assign(onset=clock.to_real(events["onset"])) if clock else events
        opened.event_columns = True
    return opened


def _preamble(path: Path) -> str:
    if table_layout.is_workbook(path):
        return ""
    with path.open(
        encoding=table_layout.find_encoding(path, None, False), errors="replace"
    ) as file:
        return file.read(1000)


def _widened(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Give a table with a row for each channel and sample, as MNE can write, a column each."""
    own = {name.lower(): name for name in table}
    if not {"channel", "value", "time"} <= set(own):
        return table
    names = table[own["channel"]].map(as_text).to_numpy(object)
    values = numbers(table, own["value"], path)
    channels = {name: values[names == name] for name in pd.unique(names)}
    times = table[own["time"]].to_numpy()
    if any(not np.array_equal(times[names == name], times[names == names[0]]) for name in channels):
        raise InputError(f"{path} has a row for each channel and time, but not for all of them.")
    spent = [own[name] for name in ("channel", "value", "ch_type") if name in own]
    return table[names == names[0]].drop(columns=spent).assign(**channels)


def _marker_columns(
    table: pd.DataFrame, path: Path, options: ReadOptions, device: devices.Device | None
) -> list[str]:
    given = several(options.event_channel)
    if not given and device:
        given = list(filter(device.is_marker, table))
    found = (
        column_roles.choose_column(table, name, column_roles.MARKER, "data.event_channel", path)
        for name in given or [None]
    )
    return [name for name in found if name]


def _without_marker_rows(
    table: pd.DataFrame, markers: list[str], time: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Take out the rows that hold only a marker. Each is an event at the sample that follows."""
    empty = table.drop(columns=[time, *markers], errors="ignore").isna().all(axis=1)
    lone = (empty & table[markers].notna().any(axis=1)).to_numpy()
    names = [as_text(row.dropna().iloc[0]) for _, row in table.loc[lone, markers].iterrows()]
    events = pd.DataFrame({"onset": np.cumsum(~lone)[lone], "duration": 0.0, "event": names})
    # Among samples of NaN, it is one of them. A code of 0 is no marker to write a row for.
    if lone.all() or (empty & ~lone).any() or "0" in names:
        return table, events[:0]
    return table[~lone], events


def _has_names(column: pd.Series, options: ReadOptions) -> bool:
    """Tell markers that are more than a trigger port's codes: words, or a named 0, -1 or 0.5."""
    if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column):
        return True
    values = pd.unique(column.dropna().to_numpy(float))
    odd = {spelling(x) for x in values[(values <= 0) | (values % 1 != 0)][:100]}
    if (wanted := options.named_events()) is None:
        return bool(odd) and len(values) < 100
    return not odd.isdisjoint(map(spelling, wanted))


def _signals(
    table: pd.DataFrame, path: Path, markers: list[str], device: devices.Device | None, sfreq: float
) -> Opened:
    channels, types, scales, ignored = {}, list[str | None](), [], []
    unitless, others, typed = set[int](), set[int](), set[int]()
    for name in table:
        worded = not pd.api.types.is_numeric_dtype(table[name]) and _is_words(table[name])
        if name not in markers and (worded or _is_bookkeeping(table[name])):
            ignored.append(name)
            continue
        bare, unit = (name, None) if name in markers else column_roles.split_unit(name)
        volts = parse_unit(unit or "")
        if device and name not in markers:
            is_signal = device.is_signal(name)
            (typed if is_signal else others).add(len(types))
            volts = volts or (parse_unit("uV") if is_signal else None)
        unitless |= set() if volts else {len(types)}
        scales.append(volts[1] if volts else 1.0)
        channels[bare if bare not in channels else name] = numbers(table, name, path, times=True)
        types.append("stim" if name in markers else meg_type_from_name(standard_name(bare)))
    if all(kind == "stim" for kind in types):
        raise InputError(
            f"{path} has no column of signal among {listing(table)}. If it is a log, give it as "
            "data.log, and the recordings as data.path."
        )
    notes = [f"Columns that are not signals were left out: {listing(ignored)}."] * bool(ignored)
    data = np.array(list(channels.values())) * np.array(scales)[:, None]
    is_marker = [kind == "stim" for kind in types]
    data[is_marker] = np.nan_to_num(data[is_marker])
    raw = mne.io.RawArray(data, mne.create_info(list(channels), sfreq, [t or "eeg" for t in types]))
    return Opened(raw, notes, np.array(scales), typed=typed, unitless=unitless, others=others)


def _is_words(column: pd.Series) -> bool:
    values = column.dropna().astype(str)
    return bool(values.map(is_number).sum() <= len(values) / 2)


def _is_bookkeeping(column: pd.Series) -> bool:
    """Tell row numbers, clocks, ids and empty columns from channels."""
    name = str(column.name)
    if _COUNTER.fullmatch(name) and pd.api.types.is_numeric_dtype(column):
        return bool(np.mean(np.diff(column.to_numpy(float)) == 1) > 0.9)
    return column_roles.is_known_column(name) or (column.isna().all() and not _electrodes([name]))


def _unnamed_stamps(table: pd.DataFrame) -> Times | None:
    """Return the first column that holds Unix times, whatever it is called."""
    for _, column in table.select_dtypes("number").items():
        values = column.to_numpy(float)
        rising = np.diff(values[:: max(1, len(values) // 10)]) > 0
        if unix_ticks(values) and np.isfinite(values).all() and rising.all():
            return values
    return None


def _epoch_length(stamps: Times | None) -> int | None:
    """Return the rows in an epoch, if the same times come again and again."""
    if stamps is None:
        return None
    again = np.flatnonzero(stamps == stamps[0])
    if len(again) < 2 or (length := int(again[1])) < 2 or len(stamps) % length:
        return None
    return length if (stamps.reshape(-1, length) == stamps[:length]).all() else None


def _as_epochs(
    opened: Opened,
    table: pd.DataFrame,
    length: int,
    tmin: float,
    markers: list[str],
    options: ReadOptions,
) -> Opened:
    """Fold the rows into epochs. What is the same throughout each becomes a column of theirs."""
    raw, about = opened.signals, {}
    for name, column in table.items():
        cells = column.to_numpy().reshape(-1, length)
        if (cells == cells[:, :1]).all() and not _electrodes([str(name)]):
            about[column_name(name)] = cells[:, 0]
    data = raw.get_data().reshape(len(raw.ch_names), -1, length).swapaxes(0, 1)
    opened.signals = mne.EpochsArray(data, raw.info, tmin=tmin)
    likely = [*map(column_name, markers), *column_roles.columns_like(about, column_roles.LABEL)]
    label = next((name for name in [*likely, "condition"] if name in about), None)
    names = [as_text(value) or UNNAMED for value in about[label]] if label else "trial"
    if label and options.label_column is None:
        opened.notes.append(f"Epochs are named by their {label}; data.label_column names another.")
    onsets = np.arange(len(data)) * length / raw.info["sfreq"]
    columns = {f"{n}_" if n in ("onset", "duration", "event") else n: x for n, x in about.items()}
    opened.events = pd.DataFrame({"onset": onsets, "duration": 0.0, "event": names, **columns})
    return opened


@dataclass(frozen=True)
class _Timing:
    """What is known of a table's time: its column, the user's rate and unit, a device's rate."""

    path: Path
    table: pd.DataFrame
    column: str | None
    given: float | None
    unit: str | None
    nominal: Any

    def of(self, stamps: Times | None) -> tuple[float, Start | None, Clock | None]:
        """Return the rate, the first time, and the gaps that the times show."""
        if stamps is None:
            if not (rate := self.given or self.nominal):
                raise InputError(
                    f"{self.path} has no column of times. Give its rate in data.sfreq."
                )
            return float(rate), None, None
        unit = self.unit or column_roles.time_unit_of(self.column or "")
        ticks = {"s": 1.0, "ms": 1e3, "us": 1e6}.get(unit or "") or unix_ticks(stamps) or 1.0
        fit = fit_stamps(stamps / ticks) if np.isfinite(stamps).all() else None
        if fit and self.given and ticks == 1 and fit.step * self.given > 30:
            ticks = 1e3 ** round(np.log10(fit.step * self.given) / 3)
            fit = fit_stamps(stamps / ticks)
        steps = np.diff(stamps / ticks)
        back = steps < -(max(0.5, 10 * fit.step) if fit else 0)
        if fit is None or back.any():
            if self.given and not back.any():
                return float(self.given), None, None
            row = self.table.index[1 + np.argmax(back if back.any() else ~(steps > 0))]
            raise InputError(
                f"{self.path}, row {row}, column {self.column}: the time is missing or does not "
                "advance. Put the rows in order or, if the times are only coarse, give the rate "
                "in data.sfreq."
            )
        if self.given is None and (fit.step > 0.1 or unit == "samples"):
            raise InputError(
                f"{self.path}: its column {self.column} advances by {fit.step:g} a row, which as "
                f"seconds is {1 / fit.step:g} Hz. Give the rate in data.sfreq, or set "
                "data.time_unit=ms."
            )
        sfreq = float(self.given or fit.rate(len(stamps), self.nominal))
        return sfreq, *fit.at_rate(sfreq)
