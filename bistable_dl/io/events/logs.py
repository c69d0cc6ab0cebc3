"""Events from a table: one with its own times, or one whose rows go with the recording's events."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.events.log_alignment import Matches, align_by_codes, align_by_times
from bistable_dl.io.events.names import aliases, named, spelling
from bistable_dl.io.opened import SettingNeededError
from bistable_dl.io.recording import ReadOptions, several
from bistable_dl.io.tabular import column_roles
from bistable_dl.io.tabular.reader import numbers
from bistable_dl.io.tabular.values import as_text

EVENT_COLUMNS = ["onset", "duration", "event"]
UNNAMED = "n/a"


@dataclass
class Log:
    """A table, with what is needed to place its rows in a recording of ``length`` seconds."""

    table: pd.DataFrame
    path: Path
    options: ReadOptions
    sfreq: float
    length: float
    notes: list[str]

    def column(self, key: str, role: Any) -> str | None:
        given = getattr(self.options, key)
        return column_roles.choose_column(self.table, given, role, f"data.{key}", self.path)

    def seconds(self, column: str) -> NDArray[np.float64]:
        """Return a column of times in seconds, by the unit in its name or the user's."""
        stated, given = column_roles.time_unit_of(column), self.options.time_unit
        is_onset = column == self.column("time_column", column_roles.TIME)
        unit = (given or stated if is_onset else stated or given) or "s"
        per_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "samples": self.sfreq}[unit]
        return numbers(self.table, column, self.path, times=True) / per_second

    def names(self, column: str) -> list[str]:
        return [as_text(value) or UNNAMED for value in self.table[column]]

    def extras(self) -> pd.DataFrame:
        """Return the columns that events carry along, with a reaction time in seconds."""
        extras = self.table.rename(columns={name: f"log_{name}" for name in EVENT_COLUMNS})
        for name in column_roles.columns_like(self.table, column_roles.REACTION_TIME)[:1]:
            if pd.api.types.is_numeric_dtype(extras[name]):
                seconds = self.seconds(name)
                if (seconds > 100).sum() > np.isfinite(seconds).sum() / 2:
                    self.notes.append(f"The log's {name} looks like ms. If so, call it {name}_ms.")
                extras[name] = seconds
                if column_roles.time_unit_of(name) and "reaction_time" not in extras:
                    extras = extras.rename(columns={name: "reaction_time"})
        # PsychoPy names it after its component, as in key_resp.rt.
        timed = [name for name in extras if name.endswith(".rt")]
        if len(timed) == 1 and not column_roles.columns_like(extras, column_roles.REACTION_TIME):
            extras["reaction_time"] = extras[timed[0]]
        return extras.reset_index(drop=True)

    def timed_events(self) -> pd.DataFrame:
        """Return an event for each row that has a time. Times are not checked here."""
        time = self.column("time_column", column_roles.TIME)
        if time is None:
            raise InputError(
                f"{self.path} has no column of times among {listing(self.table, 40)}. Name it in "
                "data.time_column, or name the events that its rows belong to in data.log_events."
            )
        filled = [name for name in self.table if self.table[name].notna().any()]
        label = self.options.label_column
        label = column_roles.choose_column(
            filled if label is None else self.table,
            label,
            column_roles.LABEL,
            "data.label_column",
            self.path,
        )
        duration = next(iter(column_roles.columns_like(self.table, column_roles.DURATION)), None)
        events = pd.DataFrame(
            {
                "onset": self.seconds(time),
                "duration": np.nan_to_num(self.seconds(duration)) if duration else 0.0,
                "event": self.names(label) if label else "stimulus",
            }
        )
        spent = [time, duration, "log_onset" if time == "onset" else None, "log_duration"]
        spent += ["log_event"] if label == "event" else []
        events = events.join(self.extras().drop(columns=spent, errors="ignore"))
        if (untimed := events["onset"].isna().to_numpy()).any():
            rows = listing(self.table.index[untimed], 5)
            self.notes.append(f"{self.path.name} has no time in row {rows}; left out.")
        return events[~untimed]

    def check_scale(self, onsets: NDArray[np.float64]) -> None:
        """Refuse times that lie far outside the recording, or that crowd into its first instant."""
        if not len(onsets) or not np.isfinite(self.length):
            return
        outside = np.mean((onsets > self.length + 1) | (onsets < -1))
        crowded = len(onsets) > 3 and 0 < np.ptp(onsets) < self.length / 500
        crowded = crowded and np.median(np.diff(np.sort(onsets))) < 0.02
        if outside > 0.5 or onsets.max() > 20 * self.length or crowded:
            message = (
                f"{self.path}: its times run from {onsets.min():g} to {onsets.max():g} s, and the "
                f"recording lasts {self.length:g} s. Set data.time_unit to s, ms, us or samples. "
                "If the log has a clock of its own, name the events that its rows belong to in "
                "data.log_events."
            )
            in_ms = self.length / 20 < onsets.max() / 1e3 <= self.length
            if in_ms and self.options.time_unit is None:
                raise SettingNeededError(message, time_unit="ms")
            raise InputError(message)


def add_log(events: pd.DataFrame, log: Log, epoched: bool = False) -> pd.DataFrame:
    """Return a recording's events, which are in order, together with what its log says."""
    if log.table.empty:
        log.notes.append(f"{log.path.name} has no rows.")
        return events
    log.table = log.table.assign(log_row=np.arange(1, len(log.table) + 1))
    if not epoched and (block := block_column(log)):
        return _add_blocks(events, log, block)
    code = log.column("code_column", column_roles.CODE)
    if (
        code
        and log.options.code_column is None
        and not named(events["event"], log.names(code)).any()
    ):
        code = None
    time = log.column("time_column", column_roles.TIME)
    if epoched or code or not time or log.options.log_events is not None:
        # The onsets of epochs are often nominal, so their intervals prove nothing.
        return _add_aligned(events, log, code, None if epoched else time, epoched)
    logged = log.timed_events()
    log.check_scale(logged["onset"].to_numpy())
    _check_same_clock(events, logged, log)
    return _merge(events, logged, log)


def _merge(events: pd.DataFrame, logged: pd.DataFrame, log: Log) -> pd.DataFrame:
    twice = named(events["event"], logged["event"].unique())
    if twice.any():
        names = listing(events["event"][twice].unique())
        log.notes.append(f"The log's events replace the recording's own {names}.")
    return pd.concat([events[~twice], logged] if (~twice).any() else [logged], ignore_index=True)


def _check_same_clock(events: pd.DataFrame, logged: pd.DataFrame, log: Log) -> None:
    """Refuse a log whose rows keep the rhythm of some of the recording's events, but not time."""
    times, tolerance = logged["onset"].to_numpy(), log.options.log_tolerance
    if len(times) < 5 or np.ptp(np.diff(times)) < 4 * tolerance:
        return
    for name, group in [*events.groupby("event"), (None, events)]:
        if not 0.8 < len(group) / len(times) < 1.25:
            continue
        onsets = group["onset"].to_numpy()
        try:
            matches = align_by_times(times, onsets, tolerance)
        except InputError:
            continue
        shift = np.median((onsets[matches] - times)[matches >= 0])
        if abs(shift) > tolerance:
            names = [name] if name else events["event"].unique().tolist()
            raise SettingNeededError(
                f"{log.path}: its rows have the intervals of the recording's events "
                f"{listing(names)}, but are {abs(shift):.3f} s {'early' if shift > 0 else 'late'}, "
                "as if on another clock. Name those events in data.log_events to use their times, "
                "or trust the log's with data.events_from=log.",
                log_events=names,
            )


def _anchors(events: pd.DataFrame, log: Log, code: str | None, count: int, what: str) -> Matches:
    """Return the positions of the events that the log's rows, or its blocks, belong to."""
    wanted = several(log.options.log_events) or (log.names(code) if code else [])
    counts = events["event"].value_counts(sort=False)
    seen = listing(f"{name} ({n})" for name, n in counts.items())
    if not wanted:
        fitting = [[name] for name in counts.index[counts == count]]
        fitting += [list(counts.index)] if len(events) == count and len(counts) > 1 else []
        if len(fitting) != 1 and len(counts) != 1:
            raise InputError(
                f"{log.path} has {count} {what}, and the recording's events are {seen}. Name the "
                "ones that they belong to in data.log_events, or the log's column of trigger codes "
                "in data.code_column, or its column of times in data.time_column."
            )
        wanted = fitting[0] if fitting else list(counts.index)
        log.notes.append(
            f"The log's {what} were matched in order to the events {listing(wanted)}; "
            "data.log_events names others."
        )
    if not (chosen := named(events["event"], wanted)).any():
        raise InputError(
            f"{log.path} belongs to the events {listing(dict.fromkeys(wanted))} (data.log_events, "
            f"data.code_column), and the recording has none of them. It has: {seen}."
        )
    return np.flatnonzero(chosen)


def _add_aligned(
    events: pd.DataFrame, log: Log, code: str | None, time: str | None, epoched: bool
) -> pd.DataFrame:
    """Give the recording's events the columns of their rows. They keep their own times."""
    every = epoched and log.options.log_events is None and not code
    count = len(log.table)
    anchors = np.arange(len(events)) if every else _anchors(events, log, code, count, "rows")
    codes = None
    if code:
        logged = [spelling(name) for name in log.names(code)]
        own = events["event"].iloc[anchors]
        codes = logged, [min(aliases(name) & {*logged}, default=name) for name in own]
    try:
        if time:
            onsets = events["onset"].to_numpy()[anchors]
            matches = align_by_times(log.seconds(time), onsets, log.options.log_tolerance, codes)
        elif codes:
            matches = align_by_codes(*codes)
        elif count == len(anchors):
            matches = np.arange(count)
        else:
            raise InputError("nothing shows which are missing")
    except InputError as error:
        if str(log.path) in str(error):
            raise
        raise InputError(
            f"{log.path} has {count} rows for {len(anchors)} events in the recording, and {error}. "
            "Check data.log_events, data.code_column, data.time_column and data.time_unit. "
            "If the rows are events of their own, set data.events_from=log."
        ) from error
    found = matches >= 0
    if not found.all():
        rows = listing(log.table.index[~found], 5)
        log.notes.append(
            f"{np.count_nonzero(~found)} rows of {log.path.name} have no trigger, and were left "
            f"out: row {rows}."
        )
    if spare := len(anchors) - np.count_nonzero(found):
        log.notes.append(f"{spare} triggers have no row in {log.path.name}.")
    extras = log.extras()[found].set_axis(anchors[matches[found]])
    events = events.drop(columns=[name for name in extras if name in events]).join(extras)
    if log.options.label_column is not None and (label := log.column("label_column", ())):
        events.loc[anchors, "event"] = UNNAMED
        events.loc[extras.index, "event"] = np.array(log.names(label), dtype=object)[found]
    return events


def block_column(log: Log) -> str | None:
    """Return the column of blocks, if the log's times start again in each."""
    block = log.column("block_column", column_roles.BLOCK)
    time = log.column("time_column", column_roles.TIME)
    if log.options.block_column is not None or not block or not time:
        return block if log.options.block_column is not None else None
    times = pd.Series(log.seconds(time))
    blocks = times.groupby(_block_numbers(log, block))
    restarts = blocks.min().to_numpy()[1:] < blocks.max().to_numpy()[:-1]
    # A block of one row may be a slip of the pen, and is no evidence against.
    others = ~restarts & (blocks.size().to_numpy()[:-1] > 1) & (blocks.size().to_numpy()[1:] > 1)
    return block if restarts.sum() >= max(others.sum(), 1) else None


def _block_numbers(log: Log, block: str) -> NDArray[np.int64]:
    ids = log.table[block].ffill().bfill()
    return (ids != ids.shift()).cumsum().to_numpy() - 1


def report_blocks(log: Log, block: str) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Return each block's columns, and its events in seconds from its start.

    A last row with "end" in its name gives the block's ``duration``.
    """
    logged, blocks = log.timed_events(), []
    of_row = _block_numbers(log, block)
    for number in range(of_row.max() + 1):
        rows = logged[of_row[logged.index] == number]
        shared = rows.drop(columns=EVENT_COLUMNS)
        shared = shared.loc[:, (shared.nunique(dropna=False) == 1) & (len(rows) > 1)]
        about = shared.iloc[0].to_dict() if len(rows) else {}
        if len(rows) and re.search(r"(?<![a-z])end(?![a-z])", rows["event"].iloc[-1].lower()):
            about["duration"] = rows["onset"].iloc[-1]
        blocks.append((about, rows))
    return blocks


def _add_blocks(events: pd.DataFrame, log: Log, block: str) -> pd.DataFrame:
    """Place each block of reports at the event that starts it, which becomes ``block/<name>``."""
    blocks = report_blocks(log, block)
    anchors = np.flatnonzero(named(events["event"], ["block"]))
    if log.options.log_events is not None or not len(anchors):
        anchors = _anchors(events, log, None, len(blocks), "blocks")
    if len(anchors) != len(blocks):
        raise InputError(
            f"{log.path} has {len(blocks)} blocks, and the recording has {len(anchors)} events to "
            "start them. Name one event per block in data.log_events, or mend the log."
        )
    starts, placed = events.iloc[anchors].to_dict("records"), []
    limits = [start["onset"] for start in starts[1:]] + [np.inf]
    for start, limit, (about, rows) in zip(starts, limits, blocks, strict=True):
        if rows["onset"].max() > limit - start["onset"] + 1:
            raise InputError(
                f"{log.path}: a block's times run to {rows['onset'].max():g} s, but the next block "
                f"starts after {limit - start['onset']:g} s. Check data.time_unit, and that "
                "data.block_column is set only for times that start again in each block."
            )
        if "block" not in aliases(start["event"]):
            start["event"] = f"block/{start['event']}"
        start.update(about)
        placed.append(rows.assign(onset=rows["onset"] + start["onset"]))
    logged = pd.concat([pd.DataFrame(starts), *placed], ignore_index=True)
    log.check_scale(logged["onset"].to_numpy()[len(starts) :])
    return _merge(events.drop(index=events.index[anchors]), logged, log)
