"""Finding saccades and bursts of muscle activity, which Sen et al. (2019) rejected by eye.

The scoring functions take the unfiltered ``(channels, times)`` or ``(epochs, channels, times)`` of
one recording, and return a score for each sample: deviations above what is usual in it.
"""

import warnings
from collections.abc import Mapping, Sequence

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError
from bistable_dl.preprocessing.filters import Filter, Signal, design_filter, unbroken_spans

LIMITS = {"saccades": 5.0, "muscle": 5.0}
MUSCLE_BAND = (110.0, 140.0)
_LOWEST_TOP = 45.0
_PADDING = 0.05
_FLIGHT, _HOLD = 0.03, 0.3  # seconds: half a saccade, and longer than a blink stays up


def _centre_and_spread(x: Signal) -> tuple[Signal, Signal]:
    """Return each channel's median and deviation, as rare artifacts leave them."""
    by_channel = np.moveaxis(x, -2, 0).reshape(x.shape[-2], -1)
    sample = by_channel[:, :: 1 + by_channel.shape[1] // 50_000]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a channel may be NaN throughout
        centre = np.nanmedian(sample, axis=1, keepdims=True)
        spread = 1.4826 * np.nanmedian(np.abs(sample - centre), axis=1, keepdims=True)
    return centre, np.where(spread > 0, spread, np.inf)


def _smoothed(x: Signal, samples: float) -> Signal:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(x, max(1, round(samples)), mode="reflect")


def _without_gaps(x: Signal, sfreq: float) -> tuple[Signal, NDArray[np.bool_]]:
    """Fill NaN, and mark the samples that are near enough to feel the filling."""
    from scipy.ndimage import maximum_filter1d

    gaps = ~np.isfinite(x)
    if not gaps.any():
        return x, gaps
    near = maximum_filter1d(gaps, 2 * round((_FLIGHT + _HOLD) * sfreq) + 1)
    return np.where(gaps, np.nan_to_num(_centre_and_spread(x)[0]), x), near


def saccade_scores(eog: Signal, sfreq: float) -> Signal:
    """Score steps in the EOG that last. A blink comes back down, and scores nothing."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    eog, near_gap = _without_gaps(eog, sfreq)
    flight, half = max(1, round(_FLIGHT * sfreq)), round(_HOLD * sfreq / 2)
    reach, n = flight + half, eog.shape[-1]
    x = np.pad(_smoothed(eog, 0.02 * sfreq), [(0, 0)] * (eog.ndim - 1) + [(reach, reach)], "edge")
    low, high = (extreme(x, 2 * half + 1) for extreme in (minimum_filter1d, maximum_filter1d))
    step = np.maximum(low[..., -n:] - high[..., :n], low[..., :n] - high[..., -n:])
    change = x[..., reach + flight :][..., :n] - x[..., half:][..., :n]
    usual = _centre_and_spread(np.where(near_gap, np.nan, change))[1]
    return np.where(near_gap, 0, step / usual).max(axis=-2)


def muscle_band(sfreq: float, lowpass: float) -> tuple[float, float]:
    """Return 110-140 Hz, or the highest band of that shape that a recording holds."""
    top = min(MUSCLE_BAND[1], 0.45 * sfreq, lowpass)
    if top < _LOWEST_TOP:
        raise InputError(
            f"data.artifacts=muscle needs signal up to {_LOWEST_TOP:g} Hz at least, and this "
            f"recording has none above {top:g} Hz."
        )
    return top * MUSCLE_BAND[0] / MUSCLE_BAND[1], top


def muscle_scores(x: Signal, sfreq: float, band: tuple[float, float]) -> Signal:
    """Score the amplitude in a high band, standardised for each channel and then averaged."""
    total = np.zeros_like(x[..., :1, :])
    near_any = np.zeros(total.shape, dtype=bool)
    for start in range(0, x.shape[-2], 16):
        part, near_gap = _without_gaps(x[..., start : start + 16, :], sfreq)
        power = _smoothed(design_filter(sfreq, band)(part) ** 2, 0.2 * sfreq)
        amplitude = np.where(near_gap, np.nan, np.sqrt(power.clip(0)))
        centre, spread = _centre_and_spread(amplitude)
        total += np.nansum((amplitude - centre) / spread, axis=-2, keepdims=True)
        near_any |= near_gap.any(axis=-2, keepdims=True)
    centre, spread = _centre_and_spread(np.where(near_any, np.nan, total))
    return np.where(near_any, 0, (total - centre) / spread)[..., 0, :]


def marked_artifacts(
    wanted: str | Sequence[str] | Mapping[str, float] | None,
    x: Signal,
    brain: Sequence[int],
    eyes: Sequence[int],
    info: mne.Info,
    design: Filter,
) -> dict[str, NDArray[np.bool_]]:
    """Mark the samples of each artifact in ``data.artifacts``, at the rate after ``design``."""
    from scipy.ndimage import maximum_filter1d

    sfreq, marked = info["sfreq"], {}
    limits = LIMITS | (dict(wanted) if isinstance(wanted, Mapping) else {})
    for name in [wanted] if isinstance(wanted, str) else wanted or ():
        if name == "saccades":
            scores = saccade_scores(x[..., eyes, :], sfreq)
        else:
            scores = muscle_scores(x[..., brain, :], sfreq, muscle_band(sfreq, info["lowpass"]))
        mask = maximum_filter1d(scores > limits[name], 2 * round(_PADDING * sfreq) + 1)
        marked[name] = mask[..., np.arange(design.position(x.shape[-1])) * design.down // design.up]
    return marked


def as_spans(
    marked: Mapping[str, NDArray[np.bool_]], rate: float
) -> list[tuple[float, float, str]]:
    """Return a continuous recording's marks as ``(start, stop, name)`` in seconds."""
    return [
        (start / rate, stop / rate, f"BAD_{name}")
        for name, mask in marked.items()
        for start, stop in unbroken_spans(mask)
    ]
