"""One recording outside the cache: cleaned for an analysis, or cut for a saved decoder."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bistable_dl.errors import InputError, listing
from bistable_dl.io import recording_from_mne
from bistable_dl.io.opened import Signals
from bistable_dl.io.recording import ReadOptions, Recording, Source
from bistable_dl.preprocessing.alignment import align_trials
from bistable_dl.studies.pipeline import labels, trial_tables
from bistable_dl.studies.pipeline.cleaning import Cleaner
from bistable_dl.studies.pipeline.cutting import cut_recording
from bistable_dl.studies.pipeline.interface import Preparable
from bistable_dl.studies.pipeline.limits import check_memory
from bistable_dl.studies.settings import as_list
from bistable_dl.trials import DROP_COLUMNS, Provenance, Trials


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put a recording's name on the mistakes found in it."""
    try:
        yield
    except InputError as error:
        if source.name in str(error):
            raise
        raise InputError(f"{source.name}: {error}") from error


@dataclass(frozen=True, kw_only=True)
class _InMemory(Source):
    signals: Signals

    def read(self, options: ReadOptions) -> Recording:
        # Corrections for the study's files do not apply to an object that is in MNE's units.
        unit = options.unit if options.unit in ("V", "T") else None
        return recording_from_mne(self.signals, replace(options, unit=unit, sfreq=None))


def _for_files_at_hand(study: Preparable, source: Source) -> Preparable:
    """A new recording need not have the log that the study's had. Its trials then lack labels."""
    with suppress(InputError):
        if not isinstance(source, _InMemory) and source.files(study):
            return study
    if study.log is None and not isinstance(source, _InMemory):
        return study
    labelled_by_log = study.label_column is not None or study.answer_column is not None
    if isinstance(source, _InMemory) and isinstance(source.signals, mne.BaseEpochs):
        labelled_by_log &= source.signals.metadata is None
    changes: dict[str, Any] = {"log": None, "events_from": None}
    if labelled_by_log:
        changes |= {"label_column": None, "answer_column": None}
        if study.classes_are_events:
            changes["stimulus"] = study.log_events or study.stimulus
    return replace(study, **changes)


def cleaned_recording(study: Preparable, source: Source) -> Recording:
    """Return a recording after every step that comes before cutting. Unusable samples are NaN."""
    recording = source.read(study)
    signals, notes = recording.signals, list(recording.notes)
    with naming(source):
        cleaned = Cleaner(study, signals, notes).run()
    if isinstance(signals, mne.BaseEpochs):
        epochs = mne.EpochsArray(cleaned.data, cleaned.info, tmin=signals.tmin, verbose="error")
        return Recording(epochs, recording.events, notes)
    raw = mne.io.RawArray(cleaned.data, cleaned.info, verbose="error")
    edges = np.flatnonzero(np.diff(np.isnan(cleaned.data[0]), prepend=False, append=False))
    holes = [(a, b, "BAD_nan") for a, b in edges.reshape(-1, 2) / cleaned.rate]
    for start, stop, name in cleaned.bad_spans + holes:
        raw.annotations.append(start, stop - start, name)
    return Recording(raw, recording.events, notes)


def _plan(
    study: Preparable,
    source: Source,
    recording: Recording,
    step: float | None,
    onsets: Sequence[float] | None,
) -> pd.DataFrame:
    epoched = isinstance(recording.signals, mne.BaseEpochs)
    if step is not None or onsets is not None:
        if epoched:
            raise InputError("A step needs a continuous recording, and this one holds epochs.")
        times = onsets if step is None else _sliding(recording, study.trial_window(recording), step)
        return pd.DataFrame({"onset": np.asarray(times, dtype=float), "label": "", "reason": ""})
    plan = study.plan(source, recording)
    if epoched and study.step is None:
        events = labels.tidy_events(recording.events).assign(label="", reason="")
        return pd.concat([plan, events.drop(plan.index)]).sort_index()
    if plan.empty and study.step is not None:
        return _plan(study, source, recording, study.step, None)
    if plan.empty:
        classes = (study.class_events() or {}).values()
        wanted = as_list(study.stimulus) or [event for events in classes for event in events]
        raise InputError(
            f"Found no trial for the events {listing(wanted)}; its events are "
            f"{listing(recording.events['event'].unique())}. To slide along a recording without "
            "events, give a step."
        )
    return plan


def _sliding(recording: Recording, window: tuple[float, float], step: float) -> ArrayLike:
    signals = recording.signals
    room = signals.n_times / signals.info["sfreq"] - (window[1] - window[0])
    check_memory(200 * room / step, f"Sliding in steps of {step:g} s", "or take a longer step")
    return step * np.arange(int(np.floor(room / step + 1e-9)) + 1) - window[0]


def new_trials(
    study: Preparable, given: Source | Signals, step: float | None, onsets: Sequence[float] | None
) -> Trials:
    """Cut one recording on exactly the channels that ``study.channels`` lists."""
    source = (
        given
        if isinstance(given, Source)
        else _InMemory(name="recording", subject="1", signals=given)
    )
    if study.label_pattern is not None and source.label_in_path(study) is None:
        # Without its label in the path, a recording is still cut as the study's were.
        if not study.stimulus and onsets is None:
            step = step or study.step
            onsets = None if step else [0.0]
        study = replace(study, label_pattern=None)
    study = _for_files_at_hand(study, source)
    recording = source.read(study)
    with naming(source):
        plan = _plan(study, source, recording, step, onsets)
        cut = cut_recording(study, recording, plan, study.trial_window(recording))
        table = trial_tables.trial_table(source, cut.plan)
        kept = table["reason"] == ""
        if cut.info is None or not kept.any():
            why = trial_tables.reasons_text(table) if len(table) else "it is shorter than one trial"
            raise InputError(f"No trial is left: {why}.")
        if cut.info["nchan"] < len(study.channels or ()):
            raise InputError(f"Channels that the decoder needs are unusable. {' '.join(cut.notes)}")
    provenance = Provenance(
        uses_test_signals=study.fits_on_signals,
        alignment=study.align,
        dropped=table.loc[~kept, list(DROP_COLUMNS)].reset_index(drop=True),
        notes=tuple(cut.notes),
    )
    table = table[kept].drop(columns="reason")
    data = align_trials(cut.data, table, study.align) if study.align else cut.data
    return Trials(data, table, cut.info, study.class_names(), cut.tmin, provenance)
