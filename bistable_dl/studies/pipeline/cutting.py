"""One recording's trials: cut by a plan, corrected, and each loss given its reason."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError
from bistable_dl.io.recording import Recording
from bistable_dl.preprocessing import epoching
from bistable_dl.preprocessing.filters import Signal
from bistable_dl.preprocessing.ocular import remove_ocular
from bistable_dl.preprocessing.scaling import type_factors
from bistable_dl.studies.pipeline.cleaning import Cleaned, Cleaner, UnusableError
from bistable_dl.studies.pipeline.limits import check_memory
from bistable_dl.studies.settings import StudySettings

PARTNER_DROPPED = "another window of the press was dropped"
CHUNK_SAMPLES = 2**20


@dataclass
class Cut:
    """``data`` has a trial for each row of ``plan`` whose ``reason`` is empty.

    ``info`` is ``None`` when the plan had no trial, since the signal is then left unread.
    """

    data: Signal
    plan: pd.DataFrame
    info: mne.Info | None
    tmin: float
    notes: list[str]


def cut_recording(
    study: StudySettings,
    recording: Recording,
    plan: pd.DataFrame,
    window: tuple[float, float],
    claim: Callable[[float], None] | None = None,
) -> Cut:
    """Clean a recording and cut its planned trials. ``claim`` hears their size beforehand."""
    notes, (tmin, tmax) = list(recording.notes), window
    signals, reasons = recording.signals, plan["reason"].to_numpy(object, copy=True)
    sfreq = study.resample or signals.info["sfreq"]
    n_times = round((tmax - tmin) * sfreq)
    if n_times < 1:
        raise InputError(f"From {tmin:g} to {tmax:g} s there is no sample at {sfreq:g} Hz.")
    times = plan["onset"].to_numpy(float) + tmin
    if isinstance(signals, mne.io.BaseRaw):
        length = signals.n_times / signals.info["sfreq"]
        outside = (times < -1 / sfreq) | (times + tmax - tmin > length + 1 / sfreq)
        _add(reasons, np.where(outside, epoching.OFF_THE_END, ""))

    cleaned = None
    if (reasons == "").any():
        cleaner = Cleaner(study, signals, notes)
        n_bytes = 4.0 * np.count_nonzero(reasons == "") * len(cleaner.kept) * n_times
        check_memory(n_bytes, f"Cutting {len(plan)} trials of {n_times:,} samples")
        if claim:
            claim(n_bytes)
        try:
            cleaned = cleaner.run()
        except UnusableError as reason:
            reasons[reasons == ""] = str(reason)
    if cleaned is None:
        return Cut(np.empty((0, 0, 0), np.float32), plan.assign(reason=reasons), None, tmin, notes)

    if isinstance(signals, mne.BaseEpochs):
        data, eog = _crop_epochs(cleaned, signals, plan, reasons, tmin, n_times)
    else:
        data, eog = _cut_continuous(cleaned, times, reasons, n_times)
    rows = np.flatnonzero(reasons == "")
    types = np.array(cleaned.info.get_channel_types())
    if flat := np.count_nonzero((np.ptp(data, axis=-1) == 0).any(axis=-1)):
        notes.append(f"A channel is flat in {flat} of the trials; they were kept.")
    _correct(study, data, eog, types, tmin, sfreq)
    reasons[rows] = _too_large(study.reject, data, eog, types)
    if "group" in plan:
        spoiled = plan["group"].isin(plan["group"][reasons != ""])
        _add(reasons, np.where(spoiled, PARTNER_DROPPED, ""))
    if (reasons[rows] != "").any():
        data = data[reasons[rows] == ""]
    if ((factors := type_factors(types.tolist())) != 1).any():
        data *= factors[:, None]
        notes.append("Mixed sensor types are in units of 20 µV, 500 fT and 100 fT/cm.")
    return Cut(data, plan.assign(reason=reasons), cleaned.info, tmin, notes)


def _add(reasons: NDArray[np.object_], more: NDArray[np.generic]) -> None:
    """A trial keeps the first reason it was dropped for."""
    reasons[reasons == ""] = more[reasons == ""]


def _cut_continuous(
    cleaned: Cleaned, times: NDArray[np.float64], reasons: NDArray[np.object_], n_times: int
) -> tuple[Signal, Signal]:
    starts = np.rint(times * cleaned.rate).astype(np.int64)
    spans = [(a * cleaned.rate, b * cleaned.rate, name) for a, b, name in cleaned.bad_spans]
    _add(reasons, epoching.window_faults(starts, n_times, np.isfinite(cleaned.data[0]), spans))
    starts = starts[reasons == ""]
    return (
        epoching.cut_windows(cleaned.data, starts, n_times),
        epoching.cut_windows(cleaned.eog, starts, n_times),
    )


def _crop_epochs(
    cleaned: Cleaned,
    epochs: mne.BaseEpochs,
    plan: pd.DataFrame,
    reasons: NDArray[np.object_],
    tmin: float,
    n_times: int,
) -> tuple[Signal, Signal]:
    start = round((tmin - epochs.tmin) * cleaned.rate)
    if start < 0 or start + n_times > cleaned.data.shape[-1]:
        end = epochs.tmin + len(epochs.times) / epochs.info["sfreq"]
        raise InputError(
            f"Its epochs run from {epochs.tmin:g} to {end:g} s, so they do not hold "
            f"{tmin:g} to {tmin + n_times / cleaned.rate:g} s. Change data.tmin and data.tmax."
        )
    rows = plan.index.to_numpy()
    _add(reasons, np.where(np.isfinite(cleaned.data[rows, 0, 0]), "", epoching.NOT_FINITE))
    samples = slice(start, start + n_times)
    for name, marked in cleaned.artifacts.items():
        _add(reasons, np.where(marked[rows, samples].any(axis=1), f"bad span (BAD_{name})", ""))
    rows = rows[reasons == ""]
    return cleaned.data[rows, :, samples], cleaned.eog[rows, :, samples]


def _correct(
    study: StudySettings,
    data: Signal,
    eog: Signal,
    types: NDArray[np.str_],
    tmin: float,
    sfreq: float,
) -> None:
    """Subtract the baseline and then the EOG, in that order so that trials end up orthogonal."""
    if study.baseline is not None:
        interval = (None, None) if isinstance(study.baseline, str) else study.baseline
        samples = epoching.baseline_samples(interval, tmin, data.shape[-1], sfreq)
        for x in (data, eog):
            x -= x[..., samples].mean(axis=-1, keepdims=True, dtype=np.float64).astype(np.float32)
    if study.ocular not in (None, "recording") and eog.shape[1]:
        brain, step = types != "eog", max(1, CHUNK_SAMPLES // (data.shape[1] * data.shape[2]))
        for start in range(0, len(data), step):
            part = data[start : start + step]
            part[:, brain] = remove_ocular(
                part[:, brain], eog[start : start + step], study.ocular != "printed"
            )


def _too_large(
    reject: float | Mapping[str, float] | None, data: Signal, eog: Signal, types: NDArray[np.str_]
) -> NDArray[np.object_]:
    reasons = np.full(len(data), "", dtype=object)
    if reject is None:
        return reasons
    if not isinstance(reject, Mapping):
        if (type_factors(types.tolist()) != 1).any():
            raise InputError(
                f"data.reject={reject:g} cannot apply to {' and '.join(sorted(set(types)))} at "
                "once. Give a limit per type, such as 'data.reject={mag:4e-12,grad:4e-10}'."
            )
        reject = dict.fromkeys(types.tolist(), reject)
    swings = np.ptp(data, axis=-1)
    for kind, limit in reject.items():
        swing = np.ptp(eog, axis=-1) if kind == "eog" and eog.size else swings[:, types == kind]
        _add(reasons, np.where((swing > limit).any(axis=1), f"{kind} above data.reject", ""))
    return reasons
