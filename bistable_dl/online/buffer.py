"""The recent past of a signal, with its time stamps."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl.analysis.attention.interface import MIDWAY


class Buffer:
    """Holds all that was appended since the last ``forget``, and ``seconds`` before it.

    ``max_gap`` is how far time stamps may stray from a regular grid, in seconds, before samples
    count as missing.
    """

    def __init__(self, n_chans: int, sfreq: float, seconds: float, max_gap: float) -> None:
        self._sfreq, self._max_gap = sfreq, max_gap
        self._kept = round(seconds * sfreq)
        self._samples = np.empty((n_chans, 2 * self._kept))
        self._stamps = np.empty(2 * self._kept)
        self._start = self._stop = 0
        self._has_forgotten = False

    def append(self, samples: NDArray[Any], stamps: NDArray[np.float64]) -> None:
        if self._stop + len(stamps) > len(self._stamps):
            self._make_room(len(stamps))
        stop = self._stop + len(stamps)
        self._samples[:, self._stop : stop] = samples
        self._stamps[self._stop : stop] = stamps
        self._stop = stop

    def _make_room(self, extra: int) -> None:
        held, length = slice(self._start, self._stop), self._stop - self._start
        samples, stamps = self._samples[:, held], self._stamps[held]
        if (size := max(2 * self._kept, length + extra)) != len(self._stamps):
            self._samples, self._stamps = np.empty((len(samples), size)), np.empty(size)
        self._samples[:, :length], self._stamps[:length] = samples, stamps
        self._start, self._stop = 0, length

    def forget(self) -> None:
        if self._stop - self._start > self._kept:
            self._start, self._has_forgotten = self._stop - self._kept, True

    def window(
        self, time: float, before: int, after: int, context: int = 0
    ) -> NDArray[np.float64] | str | None:
        """Return the samples from ``before`` the one nearest ``time`` to ``after`` it, excluded.

        Up to ``context`` more are put in front, as far back as no sample is missing. Returns
        ``None`` while samples are still to come, and the reason if they never will.
        """
        stamps = self._stamps[self._start : self._stop]
        if not len(stamps) or stamps[-1] < time:
            return None
        centre = int(np.abs(stamps - time - (0.5 - MIDWAY) / self._sfreq).argmin())
        start, stop = centre - before, centre + after
        if start < 0 or (centre == 0 and stamps[0] - time > self._max_gap):
            return "late marker" if self._has_forgotten else "no signal"
        if stop > len(stamps):
            return None
        drift = stamps[start:stop] - np.arange(stop - start) / self._sfreq
        if max(np.ptp(drift), abs(stamps[centre] - time) - 1 / self._sfreq) > self._max_gap:
            return "gap"
        first = max(start - context, 0)
        jumps = np.abs(np.diff(stamps[first : start + 1]) - 1 / self._sfreq) > self._max_gap
        if jumps.any():
            first += int(np.flatnonzero(jumps)[-1]) + 1
        return self._samples[:, self._start + first : self._start + stop]
