"""What a study's recordings hold, and what looks wrong, from headers and a few seconds of each."""

from __future__ import annotations

import dataclasses
import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, listing
from bistable_dl.io.calibration import amplitudes, excerpts
from bistable_dl.io.channels import BRAIN_TYPES
from bistable_dl.io.opened import SettingNeededError, extent
from bistable_dl.io.recording import ReadOptions, Source

EXCERPTS = 5
LOUD = 10


@dataclass(frozen=True)
class Summary:
    """One recording. ``window`` is the extent of its epochs, if it is epoched."""

    source: Source
    sfreq: float
    seconds: float
    window: tuple[float, float] | None
    types: dict[str, str]
    amplitudes: dict[str, float]
    events: pd.DataFrame
    remarks: list[str]
    fingerprint: str

    @property
    def brain_channels(self) -> list[str]:
        return [name for name, kind in self.types.items() if kind in BRAIN_TYPES]


@dataclass
class Survey:
    """``assumed`` maps the settings that had to be guessed to their value and the reason."""

    summaries: list[Summary] = field(default_factory=list)
    failures: list[tuple[Source, str]] = field(default_factory=list)
    assumed: dict[str, tuple[Any, str]] = field(default_factory=dict)

    def common_channels(self) -> list[str]:
        shared = set.intersection(*(set(one.brain_channels) for one in self.summaries))
        return [name for name in self.summaries[0].brain_channels if name in shared]

    def event_counts(self) -> pd.DataFrame:
        """Return a row per event and a column per subject."""
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        for one in self.summaries:
            counts[one.source.subject].update(one.events["event"])
        return pd.DataFrame(counts).fillna(0).astype(int)


def survey(
    sources: Sequence[Source],
    options: ReadOptions,
    progress: Callable[[int, int], None] | None = None,
) -> Survey:
    """Summarise every recording. Where one asks for a setting, start again with the likeliest."""
    found = Survey()
    for index, source in enumerate(sources):
        if progress:
            progress(index, len(sources))
        try:
            found.summaries.append(_summarise(source, options))
        except InputError as error:
            wanted = error.settings if isinstance(error, SettingNeededError) else {}
            unset = all(getattr(options, key) == getattr(ReadOptions, key) for key in wanted)
            # A unit that suits one file would spoil those that were read without it.
            if wanted and unset and not (found.summaries and "unit" in wanted):
                again = survey(sources, dataclasses.replace(options, **wanted), progress)
                again.assumed |= {key: (value, str(error)) for key, value in wanted.items()}
                return again
            found.failures.append((source, str(error)))
    return found


def _summarise(source: Source, options: ReadOptions) -> Summary:
    recording = source.read(options)
    signals, sfreq = recording.signals, float(recording.signals.info["sfreq"])
    names, types = np.array(signals.ch_names), signals.get_channel_types()
    with mne.use_log_level("error"):
        pieces = excerpts(signals, EXCERPTS)
    typical = amplitudes(pieces, types)
    brain = np.isin(types, BRAIN_TYPES)
    with np.errstate(all="ignore"):
        spread = np.median(pieces.std(axis=-1), axis=0)
    faults = {
        "Marked bad": np.isin(names, signals.info["bads"]),
        "Flat wherever sampled": (np.ptp(pieces, axis=-1) == 0).all(axis=0),
        "NaN or infinite in places": ~np.isfinite(pieces).all(axis=(0, 2)),
        f"Over {LOUD} times the median amplitude": spread
        > LOUD * np.array([typical.get(kind, np.inf) for kind in types]),
    }
    remarks = [
        f"{fault}: {listing(names[marked & brain], 10)}."
        for fault, marked in faults.items()
        if (marked & brain).any()
    ]
    seconds, window = extent(signals) / sfreq, None
    if isinstance(signals, mne.BaseEpochs):
        window = (float(signals.tmin), float(signals.tmin + len(signals.times) / sfreq))
    elif outside := (~recording.events["onset"].between(0, seconds)).sum():
        remarks.append(f"{outside} events lie outside the recording.")
    if not len(recording.events):
        remarks.append("No events. See data.event_channel and data.log.")
    if not brain.any():
        remarks.append("No channel is typed EEG or MEG. See data.channel_types.")
    return Summary(
        source,
        sfreq,
        seconds,
        window,
        dict(zip(signals.ch_names, types, strict=True)),
        {kind: value for kind, value in typical.items() if kind in (*BRAIN_TYPES, "eog")},
        recording.events,
        [*source.notes, *recording.notes, *remarks],
        hashlib.sha256(pieces[:, brain].tobytes()).hexdigest() if typical else source.name,
    )


def concerns(found: Survey) -> list[str]:
    """Return each recording's remarks, gathered, then what shows only across recordings."""
    summaries = found.summaries
    by_remark: dict[str, list[str]] = defaultdict(list)
    by_signal: dict[str, list[str]] = defaultdict(list)
    for one in summaries:
        by_signal[one.fingerprint].append(one.source.name)
        for remark in one.remarks:
            by_remark[remark].append(one.source.name)
    lines = [
        remark if len(names) == len(summaries) else f"{listing(names, 3)}: {remark}"
        for remark, names in by_remark.items()
    ]
    lines += [
        f"{listing(names, 5)} hold the same signal, which would leak across folds. "
        "data.exclude leaves a file out."
        for names in by_signal.values()
        if len(names) > 1
    ]
    if len(rates := Counter(one.sfreq for one in summaries)) > 1:
        rare = min(rates, key=lambda rate: rates[rate])
        names = [one.source.name for one in summaries if one.sfreq == rare]
        lines.append(f"Rates differ ({rare:g} Hz in {listing(names, 3)}); data.resample sets one.")
    every = dict.fromkeys(name for one in summaries for name in one.brain_channels)
    shared = set(found.common_channels())
    if partial := [name for name in every if name not in shared]:
        lines.append(f"Not in every recording: {listing(partial, 12)}.")
    for kind in BRAIN_TYPES:
        sizes = {
            one.source.name: one.amplitudes[kind] for one in summaries if kind in one.amplitudes
        }
        middle = np.median(list(sizes.values()) or [1])
        if odd := [name for name, size in sizes.items() if not 1 / 30 < size / middle < 30]:
            lines.append(f"{listing(odd, 3)}: {kind} amplitudes are far from the other files'.")
    counts = found.event_counts()
    for name, row in counts.iterrows():
        if 0 < (row == 0).sum() <= len(row) / 2:
            lines.append(f"Subject {listing(row.index[row == 0], 5)}: no event {name!r}.")
    return lines
