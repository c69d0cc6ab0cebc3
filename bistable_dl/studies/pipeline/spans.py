"""Labels that last: blocks, stages and whole recordings, cut into windows."""

from __future__ import annotations

import mne
import numpy as np
import pandas as pd

from bistable_dl.io.opened import extent
from bistable_dl.io.recording import Recording
from bistable_dl.studies.pipeline.limits import check_memory

SPAN = " span"  # no column of a log can have this name
TOO_SHORT = "event shorter than a window (see data.event_duration)"
ADVICE = (
    "Some events last long enough for several trials, and gave one each. data.step cuts them "
    "into windows."
)


def lasting(events: pd.DataFrame, duration: float | str, recording: Recording) -> pd.DataFrame:
    """Give events a duration in seconds or, with ``next``, the time until any later event."""
    if duration != "next":
        return events.assign(duration=float(duration))
    onsets = recording.events["onset"].to_numpy(float)
    ends = np.append(onsets, extent(recording.signals) / recording.signals.info["sfreq"])
    following = np.searchsorted(onsets, events["onset"], side="right")
    return events.assign(duration=ends[following] - events["onset"])


def could_give_several(plan: pd.DataFrame, window: tuple[float, float]) -> bool:
    tmin, tmax = window
    return bool((plan["duration"] >= max(tmin, 0) + 2 * (tmax - tmin) - 1e-6).any())


def lay_end_to_end(recording: Recording) -> None:
    """Make epochs one signal with a gap between them, in which each is a span from its time 0."""
    epochs = recording.signals
    sfreq, count = epochs.info["sfreq"], len(epochs.events)
    check_memory(16.0 * len(epochs.ch_names) * extent(epochs), "Cutting epochs into windows")
    raw = mne.io.RawArray(np.hstack(epochs.get_data(verbose="error")), epochs.info, verbose="error")
    length = len(epochs.times) / sfreq
    starts = length * np.arange(count)
    recording.signals = raw.set_annotations(mne.Annotations(starts[1:], 0.0, "BAD_gap"))
    recording.events = recording.events.assign(
        onset=starts - epochs.tmin, duration=length + epochs.tmin
    )


def windows(
    plan: pd.DataFrame, window: tuple[float, float], step: float, recording: Recording
) -> pd.DataFrame:
    """Replace each planned trial by the windows that lie wholly inside its event.

    ``SPAN`` numbers the event, and is shared by events that overlap, so that windows with a
    sample in common always have one span.
    """
    (tmin, tmax), sfreq = window, recording.signals.info["sfreq"]
    starts = plan["onset"].to_numpy(float)
    ends = np.minimum(starts + plan["duration"].to_numpy(float), extent(recording.signals) / sfreq)
    slack = 0.25 / sfreq
    first = np.ceil((np.maximum(-starts, 0) - tmin - slack) / step).clip(min=0)
    counts = (np.floor((ends - starts - tmax + slack) / step) + 1 - first).clip(min=0)
    counts[plan["reason"] != ""] = 0
    check_memory(500 * counts.sum(), f"Windows every {step:g} s", "or raise data.step")

    reached = np.maximum.accumulate(np.where(counts > 0, ends, -np.inf))
    apart = starts >= np.append(-np.inf, reached)[:-1] - slack
    spans = np.maximum.accumulate(np.where(apart, plan.index + 1, 0))
    # An event without a window keeps one row, to be counted among the dropped.
    rows = np.repeat(np.arange(len(plan)), np.maximum(counts, 1).astype(int))
    numbers = np.arange(len(rows)) - np.searchsorted(rows, rows)
    cut = plan.iloc[rows].drop(columns="duration")
    return cut.assign(
        trial=[f"{event + 1}.{n + 1}" for event, n in zip(cut.index, numbers, strict=True)],
        onset=starts[rows] + step * (first[rows] + numbers),
        reason=cut["reason"].mask((cut["reason"] == "") & (counts[rows] == 0), TOO_SHORT),
        **{SPAN: spans[rows]},
    ).reset_index(drop=True)
