"""``inspect`` on tables that hold events and no signal."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from bistable_dl.cli.console import say
from bistable_dl.cli.inspect.display import field
from bistable_dl.errors import InputError, listing
from bistable_dl.io import formats
from bistable_dl.io.discovery import find_files
from bistable_dl.io.events.log_table import Log
from bistable_dl.io.events.logs import block_column, report_blocks
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.tabular import column_roles, programs
from bistable_dl.io.tabular.layout import find_encoding
from bistable_dl.io.tabular.reader import TABLE_SUFFIXES, read_table
from bistable_dl.studies import MEGSwitch
from bistable_dl.studies.datasets import switches
from bistable_dl.studies.pipeline import labels

MOST_LOGS = 5
_SIDECARS = ("events", "channels", "electrodes", "scans", "sessions", "participants")


def tables_among(path: str | Path) -> tuple[list[Path], bool]:
    """Return the tables that may be logs, and whether there is any recording."""
    try:
        files = find_files(str(path))[1]
    except InputError:
        return [], True
    tables = [file for file in files if file.suffix.lower() in TABLE_SUFFIXES]
    recordings = set(formats.recordings_among(files, named=False)) if tables else set(files)
    recordings |= set(filter(formats.may_hold_arrays, files))
    # A text file is more often a README than a log, and sidecars are read without being asked for.
    logs = [file for file in tables if file not in recordings]
    if len(files) > 1:
        logs = [
            file for file in logs if file.suffix.lower() not in (".txt", ".log") or _is_log(file)
        ]
    if recordings:
        logs = [f for f in logs if not (f.suffix == ".tsv" and f.stem.endswith(_SIDECARS))]
    return logs, bool(recordings)


def _is_log(path: Path) -> bool:
    with path.open(encoding=find_encoding(path, None, whole=False), errors="replace") as file:
        return programs.is_special(file.readline(1000))


def log_pattern(logs: list[Path]) -> str:
    """Return a ``data.log`` from the ending that the tables' names share."""
    ending = logs[0].name
    while not all(file.name.endswith(ending) for file in logs):
        ending = ending[1:]
    return "*" + (ending.lstrip("0123456789") if len(logs) > 1 and ending else logs[0].suffix)


def show_logs(paths: list[Path], options: ReadOptions) -> None:
    for path in paths[:MOST_LOGS]:
        notes: list[str] = []
        table = read_table(path, options, notes)
        log = Log(table, path, options, options.sfreq or np.nan, np.inf, notes)
        say(f"{path}: a log of {len(table):,} rows, without signals", "bold")
        field("Columns", listing(table, 40))
        if subject := log.column("subject_column", column_roles.SUBJECT):
            field("Subjects", f"{table[subject].nunique()}: {listing(table[subject].unique(), 8)}")
        if log.column("time_column", column_roles.TIME) and len(table):
            events = log.timed_events()
            counts = events["event"].value_counts()
            field("Events", listing(f"{name} ({count:,})" for name, count in counts.items()))
            field("Times", f"{events['onset'].min():g} to {events['onset'].max():g} s")
            parts = [rows for _, rows in table.groupby(subject)] if subject else [table]
            _show_switches([Log(p, path, options, log.sfreq, np.inf, []) for p in parts], options)
        for note in dict.fromkeys(notes):
            say(f"  - {note}", "yellow")
    if len(paths) > MOST_LOGS:
        say(f"And {len(paths) - MOST_LOGS} more tables.")
    say("\nTo train, give the recordings as data.path and their logs as data.log.")


def _show_switches(logs: list[Log], options: ReadOptions) -> None:
    """Count what ``data=meg_switch`` would keep of blocks of percept reports."""
    study = options if isinstance(options, MEGSwitch) else MEGSwitch()
    blocks = [
        block for log in logs if (name := block_column(log)) for block in report_blocks(log, name)
    ]
    reasons = []
    for about, rows in blocks:
        reports = labels.plan_events(rows, study.class_events() or {})
        if study.presses is None:
            reports = reports[switches.find_switches(reports["label"])]
        stop = study.block_duration or about.get("duration", np.inf)
        reasons += list(switches.press_faults(reports["onset"], 0.0, stop, study.margin))
    if reasons:
        kept = (pd.Series(reasons) == "").sum()
        field("Blocks", f"{len(blocks):,}")
        field("Switches", f"{len(reasons):,}, of which {kept:,} have {study.margin:g} s clear")
