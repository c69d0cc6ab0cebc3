"""Events from a table: one with its own times, or one whose rows go with the recording's events."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.clocks import Times
from bistable_dl.io.events.log_alignment import MIN_SHARE, Matches, align_by_codes, align_by_times
from bistable_dl.io.events.log_table import EVENT_COLUMNS, Log
from bistable_dl.io.events.names import UNNAMED, aliases, named, spelling
from bistable_dl.io.opened import SettingNeededError
from bistable_dl.io.recording import several
from bistable_dl.io.tabular import column_roles


def add_log(events: pd.DataFrame, log: Log, epoched: bool = False) -> pd.DataFrame:
    """Return a recording's events, which are in order, together with what its log says."""
    if log.table.empty:
        log.notes.append(f"{log.path.name} has no rows.")
        return events
    log.table = log.table.assign(log_row=np.arange(1, len(log.table) + 1))
    if not epoched and (block := block_column(log)):
        return _add_blocks(events, log, block)
    code = log.column("code_column", column_roles.CODE)
    if code and log.options.code_column is None:
        anchors = events["event"]
        if log.options.log_events is not None:
            anchors = anchors[named(anchors, several(log.options.log_events))]
        logged = {spelling(name) for name in log.names(code)}
        code = code if any(logged & aliases(name) for name in anchors.unique()) else None
    time = log.column("time_column", column_roles.TIME)
    if not (time or epoched or code or log.options.log_events) and (rows := _as_stages(log)):
        log.table, time = log.table.assign(**rows), "onset"
    # A stimulus program's clock starts with the program, and not with the recording.
    own_clock = log.program and len(events) and log.options.events_from is None
    own_clock = own_clock and not (log.options.time_column or log.options.log_offset)
    if epoched or code or not time or own_clock or log.options.log_events is not None:
        # The onsets of epochs are often nominal, so their intervals prove nothing.
        return _add_aligned(events, log, code, None if epoched else time, epoched)
    logged = log.placed_events()
    if log.program and log.options.log_offset is None:
        log.notes.append(
            f"{log.program.name}'s times were taken to count from the recording's first sample; "
            "data.log_offset shifts them."
        )
    _check_same_clock(events, logged, log)
    return _merge(events, logged, log)


def _merge(events: pd.DataFrame, logged: pd.DataFrame, log: Log) -> pd.DataFrame:
    names = {spelling(name) for name in logged["event"].unique()}
    twice = np.array([not names.isdisjoint(aliases(e)) for e in events["event"]], dtype=bool)
    if twice.any():
        own = listing(events["event"][twice].unique())
        log.notes.append(f"The log's events replace the recording's own {own}.")
    return pd.concat([events[~twice], logged] if (~twice).any() else [logged], ignore_index=True)


def _as_stages(log: Log) -> dict[str, Any]:
    """Return times for rows that follow each other and fill the recording, as a hypnogram's do."""
    seconds = log.options.named_duration()
    if not seconds or abs(len(log.table) * seconds - log.length) > seconds:
        return {}
    log.notes.append(f"The log's rows were taken to follow each other, {seconds:g} s apart.")
    alone = {"event": log.table.iloc[:, 0]} if log.table.shape[1] == 2 else {}  # with log_row
    return {"onset": seconds * np.arange(len(log.table)), **alone}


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


def _by_times(log: Log, time: str, onsets: Times, codes: Any = None) -> Matches:
    """Match by intervals. If fixations or responses fit as well, take the rows of the classes."""
    times, tolerance = log.seconds(time), log.options.log_tolerance
    try:
        return align_by_times(times, onsets, tolerance, codes)
    except InputError:
        label = log.column("label_column", ())
        wanted = named(log.names(label), log.options.named_events() or ()) if label else None
        if wanted is None or wanted.all() or not wanted.any():
            raise
        return align_by_times(np.where(wanted, times, np.nan), onsets, tolerance, codes)


def _trial_rows(log: Log) -> NDArray[np.bool_]:
    """Mark the rows that are trials, and not a program's instructions or breaks."""
    columns = log.filled(log.program.trials if log.program else None)
    if label := log.column("label_column", ()):
        columns = [label] if log.table[label].isna().any() else columns
    return log.table[columns[0]].notna().to_numpy() if columns else np.ones(len(log.table), bool)


def _by_order(log: Log, count: int, onsets: Times | None) -> Matches:
    """Match rows that have no column called time: by a program's onsets, else one for one."""
    if len(log.table) == count and not log.program:
        return np.arange(count)
    for time in log.filled(log.program.onsets) if log.program else ():
        if onsets is not None and log.table[time].count() >= MIN_SHARE * min(count, len(log.table)):
            with suppress(InputError):
                return _by_times(log, time, onsets)
    trials = _trial_rows(log) | (len(log.table) == count)
    if trials.sum() != count:
        raise InputError("nothing shows which are missing")
    return np.where(trials, np.cumsum(trials) - 1, -1)


def _add_aligned(
    events: pd.DataFrame, log: Log, code: str | None, time: str | None, epoched: bool
) -> pd.DataFrame:
    """Give the recording's events the columns of their rows. They keep their own times."""
    every = epoched and log.options.log_events is None and not code
    count = len(log.table)
    trials = (
        count if count in [len(events), *events["event"].value_counts()] else _trial_rows(log).sum()
    )
    anchors = np.arange(len(events)) if every else _anchors(events, log, code, trials, "rows")
    codes = None
    if code:
        logged = [spelling(name) for name in log.names(code)]
        own = events["event"].iloc[anchors]
        codes = logged, [min(aliases(name) & {*logged}, default=name) for name in own]
    try:
        onsets = events["onset"].to_numpy()[anchors]
        if time:
            matches = _by_times(log, time, onsets, codes)
        elif codes:
            matches = align_by_codes(*codes)
        else:
            matches = _by_order(log, len(anchors), None if epoched else onsets)
    except InputError as error:
        if str(log.path) in str(error):
            raise
        raise InputError(
            f"{log.path} has {count} rows for {len(anchors)} events in the recording, and {error}. "
            "Check data.log_events, data.code_column, data.time_column and data.time_unit. "
            "If the rows are events of their own, set data.events_from=log."
        ) from error
    found = matches >= 0
    if (lost := ~found & _trial_rows(log)).any():
        rows = listing(log.table.index[lost], 5)
        log.notes.append(
            f"{np.count_nonzero(lost)} rows of {log.path.name} have no trigger, and were left "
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
