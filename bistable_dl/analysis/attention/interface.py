"""G, the degree of alertness of the interface of Maksimenko et al. 2017 (eq. 9-11)."""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bistable_dl.analysis.attention import rhythms
from bistable_dl.errors import InputError, check_number

FREQUENCIES = rhythms.frequency_grid(4, 30)
STIMULI = 6
# Just under a half, so that an onset midway between two samples goes to the later one whatever
# the rounding of its time stamp.
MIDWAY = 0.499


class Dominance(NamedTuple):
    """A and B: for how long alpha or beta is the largest peak, in seconds summed over channels."""

    alpha_before: float
    alpha_after: float
    beta_before: float
    beta_after: float

    @property
    def change(self) -> float:
        """Half the sum of the alpha fall and the beta rise."""
        return (self.alpha_before - self.alpha_after + self.beta_after - self.beta_before) / 2


UNKNOWN = Dominance(math.nan, math.nan, math.nan, math.nan)


def half_window(sfreq: float) -> int:
    """The number of samples taken before a stimulus, and from it on."""
    rhythms.check_rate(sfreq, 30)
    return round(sfreq)


def window_fault(window: NDArray[Any]) -> str:
    """Say why a window cannot be scored, or return an empty string."""
    if not np.isfinite(window).all():
        return "bad samples"
    return "flat signal" if (window == window[:, :1]).all() else ""


def dominance(window: NDArray[Any], sfreq: float, normalization: str = "amplitude") -> Dominance:
    """Score ``(channels, times)`` with the stimulus in its middle (eq. 9-10)."""
    if window_fault(window):
        return UNKNOWN
    amplitude = rhythms.wavelet_amplitude(window, sfreq, FREQUENCIES, normalization)
    halves = np.split(rhythms.dominant_frequency(amplitude, FREQUENCIES), 2, axis=1)
    counts = [rhythms.in_band(half, band).sum() for band in ("alpha", "beta") for half in halves]
    return Dominance(*(float(count / sfreq) for count in counts))


class RunningG:
    """The mean ``change`` over the latest stimuli (eq. 11)."""

    def __init__(self, stimuli: int = STIMULI) -> None:
        check_number("stimuli", stimuli, at_least=1, integer=True)
        self._latest: deque[float] = deque(maxlen=stimuli)

    def add(self, score: Dominance) -> float:
        """Return G; NaN until there are enough stimuli. An unknown score is passed over."""
        if math.isnan(score.change):
            return math.nan
        self._latest.append(score.change)
        full = len(self._latest) == self._latest.maxlen
        return math.fsum(self._latest) / len(self._latest) if full else math.nan


def alertness_index(
    signals: ArrayLike,
    sfreq: float,
    onsets: ArrayLike,
    *,
    stimuli: int = STIMULI,
    normalization: str = "amplitude",
) -> pd.DataFrame:
    """Return G at each onset (seconds) of ``(channels, times)``, as the monitor computes it.

    Parameters
    ----------
    signals
        ``(channels, times)``, continuous.
    sfreq
        Samples a second.
    onsets
        ``(stimuli,)``, in seconds from the first sample.
    stimuli
        How many of the latest stimuli G is averaged over.
    normalization
        ``amplitude``: a sine of amplitude a has the power a² at its own frequency. ``energy``:
        wavelets of unit energy.

    Returns
    -------
    DataFrame
        A row per stimulus, in order of time: ``onset``, the four fields of ``Dominance`` and ``g``.
        They are NaN where the two seconds around the stimulus are cut short, not finite or flat.
    """
    data, half = np.asarray(signals), half_window(sfreq)
    times = np.sort(np.asarray(onsets, dtype=float).ravel())
    if data.ndim != 2:
        raise InputError(f"The signals have shape {data.shape}, not (channels, times).")
    if not np.isfinite(times).all():
        raise InputError("onsets holds NaN or infinity; give each stimulus's time in seconds.")
    running, rows = RunningG(stimuli), []
    for onset in times:
        centre = math.ceil(onset * sfreq - MIDWAY)
        inside = half <= centre <= data.shape[1] - half
        window = data[:, centre - half : centre + half]
        score = dominance(window, sfreq, normalization) if inside else UNKNOWN
        rows.append((onset, *score, running.add(score)))
    return pd.DataFrame(rows, columns=["onset", *Dominance._fields, "g"], dtype=float)
