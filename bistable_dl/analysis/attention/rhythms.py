"""The wavelet and the bands of Maksimenko et al. 2017, and which rhythm dominates when."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.features.morlet import morlet_transform
from bistable_dl.trials import Trials

BANDS = {"delta": (1.0, 4.0), "alpha": (8.0, 12.0), "beta": (20.0, 30.0)}
OCCIPITAL = ("O1", "O2", "P3", "P4", "Pz")
FREQUENCY_STEP = 0.5
# A Gaussian of standard deviation 1/f, cut at 4/f.
N_CYCLES, CUT = 2 * math.pi, 4.0


def frequency_grid(low: float, high: float) -> NDArray[np.float64]:
    """The centres of equal steps from ``low`` to ``high``, so none lies on a band's edge."""
    return np.arange(low + FREQUENCY_STEP / 2, high, FREQUENCY_STEP)


def in_band(freqs: NDArray[np.float64], band: str) -> NDArray[np.bool_]:
    low, high = BANDS[band]
    return (freqs >= low) & (freqs < high)


def check_rate(sfreq: float, highest: float) -> None:
    if not sfreq >= 2 * highest:
        raise InputError(
            f"Frequencies up to {highest:g} Hz need at least {2 * highest:g} samples a second, "
            f"and these signals have {sfreq:g}."
        )


def wavelet_amplitude(
    x: ArrayLike, sfreq: float, freqs: NDArray[np.float64], normalization: str
) -> NDArray[np.float32]:
    """Return ``|W|`` of ``(..., times)`` as ``(..., freqs, times)``; all zeros if ``x`` is flat.

    Offset and linear drift are removed first. The transform counts the signal as zero beyond its
    ends, where they would be steps that outweigh every rhythm.
    """
    signal = np.array(x, dtype=np.float64)
    signal -= signal[..., :1].copy()
    ramp = np.linspace(-1, 1, signal.shape[-1])
    slope = (signal * ramp).sum(axis=-1, keepdims=True) / (ramp @ ramp)
    signal -= signal.mean(axis=-1, keepdims=True) + slope * ramp
    transform = morlet_transform(
        signal.astype(np.float32),
        sfreq,
        freqs,
        n_cycles=N_CYCLES,
        normalization=normalization,
        cut=CUT,
    )
    return np.asarray(np.abs(transform), dtype=np.float32)


def dominant_frequency(amplitude: NDArray[Any], freqs: NDArray[np.float64]) -> NDArray[np.float64]:
    """The frequency of the largest amplitude at each time, ``(..., times)``; NaN where flat."""
    return np.where(amplitude.max(axis=-2) > 0, freqs[amplitude.argmax(axis=-2)], np.nan)


def pick_channels(trials: Trials, channels: Any) -> Trials:
    """Take the named channels. By default, the paper's five if all are there, or else all."""
    if channels is None:
        channels = OCCIPITAL if set(OCCIPITAL) <= set(trials.ch_names) else trials.ch_names
    if isinstance(channels, str) or not len(channels):
        raise InputError(f"channels={channels!r} must be a list from: {listing(trials.ch_names)}.")
    return trials if list(channels) == trials.ch_names else trials.pick(list(channels))
