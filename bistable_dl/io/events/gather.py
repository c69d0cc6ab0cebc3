"""One table of events from a recording's annotations, triggers, events.tsv and log."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, listing
from bistable_dl.io.events.log_files import own_rows
from bistable_dl.io.events.log_table import EVENT_COLUMNS, Log
from bistable_dl.io.events.logs import add_log
from bistable_dl.io.events.names import UNNAMED, spelling
from bistable_dl.io.events.triggers import trigger_events
from bistable_dl.io.opened import Opened, SettingNeededError, Signals
from bistable_dl.io.recording import PATH_LABEL, ReadOptions, Recording, Source, several
from bistable_dl.io.tabular import column_roles
from bistable_dl.io.tabular.reader import read_table
from bistable_dl.io.tabular.values import as_text

# Where EEGLAB, BrainVision and MNE joined stretches that were not recorded in one go.
_SEAM = re.compile(r"boundary|new segment/.*|edge boundary|bad boundary", re.IGNORECASE)
_BAD = re.compile(r"BAD.+|(?i:bad[\s_\d-].*)")


@dataclass(frozen=True)
class EventFiles:
    """The tables beside a recording, and the source whose rows they hold."""

    source: Source | None = None
    events_tsv: Path | None = None
    log: Path | None = None
    events_file: Path | None = None
    unused: Path | None = None


def own_events(signals: Signals) -> pd.DataFrame:
    """Return the annotations from the first stored sample, or a row for each epoch."""
    if not isinstance(signals, mne.BaseEpochs):
        marks = signals.annotations
        names = [str(name) for name in marks.description]
        onsets = marks.onset - signals.first_time
        return pd.DataFrame({"onset": onsets, "duration": marks.duration, "event": names})
    # Resampled epochs keep their events' samples at the rate that they were cut at.
    # MNE has no public name for it.
    sfreq = getattr(signals, "_raw_sfreq", None) or signals.info["sfreq"]
    codes = {code: name for name, code in signals.event_id.items()}
    names = [codes.get(code, str(code)) for code in signals.events[:, 2]]
    events = pd.DataFrame({"onset": signals.events[:, 0] / sfreq, "duration": 0.0, "event": names})
    if signals.metadata is None:
        return events
    metadata = signals.metadata.rename(columns={name: f"{name}_metadata" for name in events})
    return events.join(metadata.reset_index(drop=True))


def gather_events(opened: Opened, options: ReadOptions, files: EventFiles) -> pd.DataFrame:
    """Return a recording's events in stored seconds, and leave only bad spans as annotations."""
    signals, notes = opened.signals, opened.notes
    events = own_events(signals) if opened.events is None else opened.events
    epoched = isinstance(signals, mne.BaseEpochs)
    origins = several(options.events_from) or _default_origins(options, files, epoched)
    length = np.inf if epoched else signals.n_times / signals.info["sfreq"]
    length = float(opened.clock.to_real(length)) if opened.clock else length

    def log_of(path: Path, settings: ReadOptions) -> Log:
        annotated = path == files.log and opened.logged is not None
        table = opened.logged if annotated else read_table(path, settings, notes)
        if files.source and path == files.log:
            table = own_rows(table, path, files.source, settings, notes)
        first = getattr(signals, "first_samp", 0)
        return Log(table, path, settings, signals.info["sfreq"], length, notes, opened.start, first)

    def is_span(events: pd.DataFrame) -> pd.Series:
        return _is_span(events, options)

    if "events_tsv" in origins and not files.events_tsv:
        raise InputError("data.events_from=events_tsv, but it has no events.tsv.")
    if "events_file" in origins and not files.events_file:
        raise InputError("data.events_from=events_file, but no NAME-eve.fif is beside it.")
    if files.unused and not (epoched or options.events_from):
        notes.append("Its file of events was not read; data.events_from=events_file reads it.")
    if files.log is None and options.label_column is not None and "events_tsv" not in origins:
        events = _relabel(events, options)
    if epoched:
        if files.log and "log" in origins:
            return add_log(events, log_of(files.log, options), epoched=True)
        if files.events_tsv and "events_tsv" in origins:
            return _label_epochs(events, log_of(files.events_tsv, options))
        return events

    spans = [events[is_span(events)]]
    parts = [events[~is_span(events)]] if "annotations" in origins else []
    if "triggers" in origins:
        triggers = trigger_events(opened, options)
        if opened.clock:
            triggers["onset"] = opened.clock.to_real(triggers["onset"])
        parts = [_without_echoes(p, triggers, signals.info["sfreq"], options, notes) for p in parts]
        parts.append(triggers)
    if (saved := opened.saved_events) is not None:
        spans.append(saved[is_span(saved)])
        parts.append(saved[~is_span(saved)])
    if files.events_tsv and "events_tsv" in origins:
        # The settings for columns describe the log, when there is one.
        plain = ReadOptions(encoding=options.encoding, decimal=options.decimal)
        sidecar = log_of(files.events_tsv, plain if files.log else options)
        listed = sidecar.placed_events()
        spans.append(listed[is_span(listed)])
        parts.append(listed[~is_span(listed)])
    events = _without_duplicates(_in_order(parts), signals.info["sfreq"], notes)
    if files.log and "log" in origins:
        events = add_log(events, log_of(files.log, options))
        spans.append(events[is_span(events)])
        events = _without_duplicates(events[~is_span(events)], signals.info["sfreq"], notes)
    marked = _in_order(spans)
    _mark_spans(opened, marked)
    names = marked["event"][
        ~marked["event"].str.startswith("BAD") & marked["event"].map(_BAD.fullmatch).notna()
    ]
    if len(names) and options.named_events() is None:
        notes.append(f"{listing(names.unique())} mark bad spans, unless data.classes names them.")
    if opened.clock:
        events = events.assign(onset=opened.clock.to_stored(events["onset"]))
        if lost := events["onset"].isna().sum():
            notes.append(f"{lost} events fall in gaps of the recording, and were left out.")
    return _in_order([events.dropna(subset="onset")])


def with_path_label(recording: Recording, label: str) -> pd.DataFrame:
    """Name every epoch ``label``, or put an event of the recording's length before the others."""
    signals, events = recording.signals, recording.events
    if isinstance(signals, mne.BaseEpochs):
        return events.assign(event=label, **{PATH_LABEL: label})
    whole = {"onset": 0.0, "duration": signals.n_times / signals.info["sfreq"], "event": label}
    parts = [pd.DataFrame([whole]), events][: 1 + bool(len(events))]
    return pd.concat(parts, ignore_index=True).assign(**{PATH_LABEL: label})


def _default_origins(options: ReadOptions, files: EventFiles, epoched: bool) -> list[str]:
    if files.events_tsv and options.event_channel is None:
        return ["events_tsv", "log"]
    return ["annotations", "log"] if epoched else ["annotations", "triggers", "log"]


def _relabel(events: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Name events by one of their own columns, given by name or by position from 1."""
    given = options.label_column
    extras = [name for name in events if name not in EVENT_COLUMNS]
    if isinstance(given, int) and 1 <= given <= len(extras):
        given = extras[given - 1]
    column = column_roles.choose_column(extras, given, (), "data.label_column", "the file's events")
    names = events[column].map(as_text).replace("", UNNAMED)
    return events.assign(event=names.where(~_is_span(events, options), events["event"]))


def _label_epochs(events: pd.DataFrame, sidecar: Log) -> pd.DataFrame:
    listed = sidecar.timed_events()
    if len(listed) == len(events):
        return listed.reset_index(drop=True)
    sidecar.notes.append(
        f"events.tsv has {len(listed)} rows for {len(events)} epochs, so their own names are used."
    )
    return events if sidecar.options.label_column is None else _relabel(events, sidecar.options)


def _is_span(events: pd.DataFrame, options: ReadOptions) -> pd.Series:
    """Mark bad spans and seams. What the study names as an event is one, whatever it is called."""
    spans = [bool(_BAD.fullmatch(name) or _SEAM.fullmatch(name)) for name in events["event"]]
    # By itself and without a length, "bad" is more likely a class.
    plain = (events["event"].astype(str).str.lower() == "bad") & (events["duration"] > 0)
    wanted = set(map(spelling, options.named_events() or ()))
    used = np.array([spelling(name) in wanted for name in events["event"]], dtype=bool)
    return (pd.Series(spans, events.index, dtype=bool) | plain) & ~used


def _without_echoes(
    marks: pd.DataFrame,
    triggers: pd.DataFrame,
    sfreq: float,
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame:
    """Drop the annotations that repeat a trigger a moment apart, and give it their duration."""
    echoes = np.zeros(len(marks), dtype=bool)
    spelled = np.array([spelling(name) for name in marks["event"]], dtype=object)
    for code, own in triggers.groupby("event") if len(marks) else ():
        rows = np.flatnonzero(spelled == spelling(code))
        if not len(rows):
            continue
        own = own.sort_values("onset")
        onsets, times = own["onset"].to_numpy(), marks["onset"].to_numpy(float)[rows]
        nearest = np.searchsorted((onsets[1:] + onsets[:-1]) / 2, times)
        lags = times - onsets[nearest]
        near = np.abs(lags) <= max(options.log_tolerance, 2.5 / sfreq)
        steady = len(rows) == len(own) > 2 and np.ptp(lags) <= options.log_tolerance
        if steady and not near.all() and np.abs(lags).max() < 0.5 and options.events_from is None:
            raise SettingNeededError(
                f"Annotations repeat the triggers {code}, "
                f"{np.median(lags):+.3f} s apart. Choose the true times with "
                "data.events_from=triggers or data.events_from=annotations.",
                events_from="triggers",
            )
        # Those on one sample are exact duplicates, and are counted as such.
        near &= np.rint(times * sfreq) != np.rint(onsets[nearest] * sfreq)
        echoes[rows[near]] = True
        index = own.index[nearest[near]]
        longer = np.fmax(triggers["duration"][index], marks["duration"].to_numpy(float)[rows[near]])
        triggers.loc[index, "duration"] = longer.to_numpy()
    if echoes.any():
        notes.append(f"{echoes.sum()} annotations repeat a trigger, whose time was kept.")
    return marks[~echoes]


def _in_order(parts: list[pd.DataFrame]) -> pd.DataFrame:
    parts = [part for part in parts if len(part)] or [pd.DataFrame(columns=EVENT_COLUMNS)]
    events = pd.concat(parts, ignore_index=True).sort_values("onset", kind="stable")
    events = events.astype({"onset": float, "duration": float, "event": str})
    return events.fillna({"duration": 0.0}).reset_index(drop=True)


def _without_duplicates(events: pd.DataFrame, sfreq: float, notes: list[str]) -> pd.DataFrame:
    """Drop events that repeat another's sample, name and columns."""
    compared = events.drop(columns=["duration", "log_row"], errors="ignore")
    repeated = compared.assign(onset=np.rint(events["onset"] * sfreq)).duplicated()
    if repeated.any():
        notes.append(f"Dropped {repeated.sum()} exact duplicates of events.")
    return events[~repeated].reset_index(drop=True)


def _mark_spans(opened: Opened, spans: pd.DataFrame) -> None:
    """Replace the annotations with bad spans, and a ``BAD_gap`` of no length at each seam."""
    raw, clock = opened.signals, opened.clock
    sfreq = raw.info["sfreq"]
    seams = spans["event"].map(_SEAM.fullmatch).notna().to_numpy()
    starts, stops = spans["onset"].to_numpy(), (spans["onset"] + spans["duration"]).to_numpy()
    gaps = np.array([])
    if clock:
        starts, stops = (clock.to_stored(times, closing=True) for times in (starts, stops))
        gaps = clock.stored[1:]
    # EEGLAB puts a boundary half a sample before the first sample after it.
    gaps = np.unique(np.floor(np.append(gaps, starts[seams]) * sfreq + 0.51))
    gaps = gaps[(gaps > 0) & (gaps < raw.n_times)] / sfreq
    if len(gaps):
        opened.notes.append(f"The recording has {len(gaps)} gaps; no trial or filter crosses one.")
    marks = set(zip(starts[~seams], (stops - starts)[~seams], spans["event"][~seams], strict=True))
    marks |= {(gap, 0.0, "BAD_gap") for gap in gaps}
    raw.set_annotations(mne.Annotations(*zip(*sorted(marks), strict=True)) if marks else None)
