"""One model of time for recordings, tables and logs.

*Stored* time counts samples. *Real* time is seconds from the first sample, pauses included, and a
``Clock`` converts between the two. *Stamps* are the readings of some other clock, such as a
table's column of times or the time of day, and a ``Start`` turns them into real time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Times = NDArray[np.float64]

USUAL_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 2000, 2048)
DAY = 86_400
# From 1995 to 2065, in seconds.
UNIX_TIMES = (8e8, 3e9)
# Samples that are stamped late have caught up within this many seconds.
CATCH_UP = 2.0


@dataclass(frozen=True)
class Clock:
    """Converts between real time and stored time, for a recording that was paused.

    Each unbroken stretch starts at ``real`` seconds, which is ``stored`` seconds into the samples.
    """

    real: Times
    stored: Times

    def to_real(self, times: ArrayLike) -> Times:
        times = np.asarray(times, dtype=float)
        stretch = np.maximum(np.searchsorted(self.stored, times + 1e-9) - 1, 0)
        return times + (self.real - self.stored)[stretch]

    def to_stored(self, times: ArrayLike, closing: bool = False) -> Times:
        """Times inside a pause come back as NaN or, if ``closing``, as the time of its seam."""
        times = np.asarray(times, dtype=float)
        stretch = np.maximum(np.searchsorted(self.real, times + 1e-9) - 1, 0)
        stored = times - (self.real - self.stored)[stretch]
        seam = np.append(self.stored[1:], np.inf)[stretch]
        return np.where(stored < seam - 1e-9, stored, seam if closing else np.nan)


@dataclass(frozen=True)
class Start:
    """What a clock read at the first sample, and the real seconds that one of its seconds takes."""

    stamp: float
    pace: float = 1.0

    def to_real(self, stamps: ArrayLike) -> Times:
        return (np.asarray(stamps, dtype=float) - self.stamp) * self.pace


@dataclass(frozen=True)
class Fit:
    """Samples that are ``step`` apart, in stretches from the rows ``firsts`` at ``stamps``."""

    step: float
    firsts: NDArray[np.intp]
    stamps: Times
    jittered: bool

    def rate(self, count: int, nominal: float | None = None) -> float:
        """Return the rate of ``count`` samples: a round one, if the stamps cannot rule that out."""
        rate = 1 / self.step
        if nominal and abs(rate / nominal - 1) < 0.05:
            return float(nominal)
        # A computer stamps with a clock of its own, which gains or loses on the amplifier's.
        if self.jittered or is_unix(self.stamps[0]):
            for usual, most in [*((usual, 4e-3) for usual in USUAL_RATES), (round(rate), 1e-3)]:
                if abs(usual - rate) < most * rate:
                    return float(usual)
        # Rounded times leave the rate uncertain by about a sample over the whole file.
        return float(round(rate)) if abs(rate - round(rate)) * count < rate else rate

    def at_rate(self, sfreq: float) -> tuple[Start, Clock | None]:
        """Return the stamps' start, and the pauses, for samples that are taken to be at a rate."""
        start = Start(float(self.stamps[0]), 1 / (self.step * sfreq))
        if len(self.firsts) == 1:
            return start, None
        return start, Clock(start.to_real(self.stamps), self.firsts / sfreq)


def is_unix(stamp: float) -> bool:
    return bool(UNIX_TIMES[0] < stamp < UNIX_TIMES[1])


def unix_ticks(stamps: Times) -> float | None:
    """Return the ticks in a second, if the stamps are Unix times in s, ms, us or ns."""
    known = stamps[np.isfinite(stamps)]
    scales = (1.0, 1e3, 1e6, 1e9) if len(known) else ()
    return next((s for s in scales if is_unix(known.min() / s) and is_unix(known.max() / s)), None)


def fit_stamps(stamps: Times) -> Fit | None:
    """Fit evenly spaced samples to their stamps, which may be coarse, jittered or late.

    A late stamp is made up for by the following ones, and a gap is not. So gaps are where the
    least delay of the next ``CATCH_UP`` seconds rises. ``None`` if the stamps do not advance.
    """
    since, rows = stamps - stamps[0], np.arange(len(stamps))
    steps = np.diff(since)
    if not (step := _first_guess(since, steps)) > 0:
        return None
    ahead = int(np.clip(CATCH_UP / step, 50, 10_000))
    # A computer's clock that gains on the amplifier's skips a millisecond now and then.
    tick = 1.5e-3 if is_unix(stamps[0]) else 0.0
    for _ in range(3):
        delays = since - step * rows
        least = pd.Series(delays[::-1]).rolling(ahead, min_periods=1).min().to_numpy()[::-1]
        late = delays - least
        limit = np.full(len(steps), max(0.5 * step + 2 * np.quantile(late, 0.95), tick))
        # Near the end, nothing follows that could catch up.
        limit[-ahead:] = max(limit[0], 0.5 * step + 1.2 * late.max())
        gaps = np.diff(least) > limit
        stretch = np.append(0, np.cumsum(gaps))
        x, y = (
            v - (np.bincount(stretch, v) / np.bincount(stretch))[stretch] for v in (rows, since)
        )
        if not (x @ x > 0 and (step := float(x @ y / (x @ x))) > 0):
            return None
    firsts = np.append(0, 1 + np.flatnonzero(gaps))
    # Rounding alone gives steps of at most two sizes, and never none.
    within = steps[~gaps]
    sizes = np.unique(np.round(within / step, 2))
    jittered = sizes[0] <= 0 or (len(sizes) > 2 and np.ptp(sizes) > 0.05)
    if not jittered:
        return Fit(float(within.mean()), firsts, stamps[firsts], False)
    return Fit(step, firsts, (stamps - (y - step * x))[firsts], True)


def _first_guess(since: Times, steps: Times) -> float:
    usual = float(np.median(steps))
    plain = np.abs(steps - usual) <= 0.5 * usual + 10 * np.quantile(np.abs(steps - usual), 0.9)
    if usual > 0 and plain.mean() > 0.995:
        return float(steps[plain].mean())
    # Packets that are stamped on arrival show their rate only over many of them.
    lag = int(np.clip(len(steps) // 4, 1, 1000))
    lagged = float(np.median(since[lag:] - since[:-lag])) / lag
    # Unless they come at the rate of a real amplifier, and so are stretches between pauses.
    even = usual > 0 and np.mean(np.abs(steps - usual) < 0.3 * usual) > 0.95
    return float(steps[plain].mean()) if even and usual > lagged / 20 else lagged
