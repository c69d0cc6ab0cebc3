"""Where and when each trial was recorded, and for how long labels persist."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Codes = NDArray[np.intp]

_NESTING = (("subject",), ("session",), ("run", "recording"))
_APART = 2**32  # steps between recordings, so that no distance within one can reach it
_NEAR_LAGS = 8
# Normal deviates that independent labels pass once in 100 and about once in 300 times.
_NEIGHBOURS_AGREE, _NEAR_TRIALS_AGREE = 2.33, 3.2
# A correlation too faint to matter. A larger study would notice a fainter one.
_FADED, _FADED_FOR_ONE = 0.15, 3.0


def codes(*columns: object) -> Codes:
    """Number the distinct combinations of values, in order of appearance."""
    combined: Codes = np.zeros(1, dtype=np.intp)
    for column in columns:
        own, values = pd.factorize(np.asarray(column), use_na_sentinel=False)
        combined = pd.factorize(combined * len(values) + own)[0]
    return combined


def positions(numbers: Codes) -> list[Codes]:
    """Return the positions that hold each number, smallest number first."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []


class Timeline:
    """The trial table, read as sequences in time: one for each recording.

    Trials follow their onsets, or the table where there are none. Distances are counted in steps:
    a step is a trial, or neighbouring trials of one ``group``.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.label = codes(table["label"])
        place, places = np.zeros(len(table), dtype=np.intp), []
        for names in _NESTING:
            place = codes(place, *(table[name] for name in names if name in table))
            places.append(place)
        self.subject, self.session, self.recording = places
        onsets = table["onset"].to_numpy(dtype=float) if "onset" in table else np.zeros(len(table))
        self.order = np.lexsort((onsets, self.recording))
        groups = codes(self.recording, table["group"] if "group" in table else table["trial"])
        self.step = np.empty(len(table), dtype=np.intp)
        self.step[self.order] = np.cumsum(np.diff(groups[self.order], prepend=-1) != 0) - 1

    def distance(self, rows: Codes, others: Codes) -> NDArray[np.float64]:
        """Return each row's steps to the nearest of ``others`` in its recording, or infinity."""
        time = self.step + _APART * self.recording.astype(np.int64)
        marks = np.concatenate([[-np.inf], np.sort(time[others]), [np.inf]])
        after = np.searchsorted(marks, time[rows])
        steps = np.minimum(marks[after] - time[rows], time[rows] - marks[after - 1])
        return np.where(steps < _APART / 2, steps, np.inf)

    def classes_in(self, places: Codes) -> Codes:
        """Return how many classes each place holds, given each trial's place."""
        first = np.unique(codes(places, self.label), return_index=True)[1]
        return np.bincount(places[first])

    def precede(self, rows: Codes, others: Codes) -> bool:
        """Return whether, in each recording, all of ``rows`` come before all of ``others``."""
        last = np.full(self.recording.max() + 1, -1)
        np.maximum.at(last, self.recording[rows], self.step[rows])
        return bool((self.step[others] > last[self.recording[others]]).all())

    @cached_property
    def step_recording(self) -> Codes:
        """The recording of each step."""
        recordings = np.empty(self.step.max() + 1, dtype=np.intp)
        recordings[self.step] = self.recording
        return recordings

    @cached_property
    def _deviations(self) -> NDArray[np.float64]:
        """``(steps, classes)``: each step's share of each class, less its recording's mean."""
        shares = np.zeros((len(self.step_recording), self.label.max() + 1))
        np.add.at(shares, (self.step, self.label), 1)
        shares /= shares.sum(axis=1, keepdims=True)
        recording = self.step_recording
        means = np.array([np.bincount(recording, own) for own in shares.T]) / np.bincount(recording)
        return shares - means.T[recording]

    @cached_property
    def _luck(self) -> tuple[NDArray[np.float64], ...]:
        """For each step, the mean and variance of its product with another of its recording."""
        z, recording = self._deviations, self.step_recording
        sizes = np.bincount(recording)
        scatter = np.zeros((len(sizes), z.shape[1], z.shape[1]))
        np.add.at(scatter, recording, z[:, :, None] * z[:, None, :])
        spread = np.trace(scatter, axis1=1, axis2=2) / sizes
        variance = (scatter**2).sum(axis=(1, 2)) / sizes**2
        return (
            spread[recording],
            (-spread / np.maximum(sizes - 1, 1))[recording],
            variance[recording],
        )

    def _agreement(self, lags: range) -> tuple[float, float]:
        """Return how far labels so far apart agree beyond luck: as a correlation, and as z."""
        z, recording = self._deviations, self.step_recording
        spread, mean, variance = self._luck
        excess = scale = noise = 0.0
        for lag in lags:
            first = np.flatnonzero(recording[:-lag] == recording[lag:])
            excess += (z[first] * z[first + lag]).sum() - mean[first].sum()
            scale += spread[first].sum()
            noise += variance[first].sum()
        return (excess / scale, excess / np.sqrt(noise)) if scale > 1e-9 else (0.0, 0.0)

    @property
    def neighbour_correlation(self) -> float:
        """The correlation of successive labels, within recordings."""
        return self._agreement(range(1, 2))[0]

    @cached_property
    def memory(self) -> int:
        """For how many steps a label says something about later ones; 0 if they are independent."""
        next_one, next_z = self._agreement(range(1, 2))
        near, near_z = self._agreement(range(1, _NEAR_LAGS + 1))
        if next_z < _NEIGHBOURS_AGREE and near_z < _NEAR_TRIALS_AGREE:
            return 0
        n = len(self.step_recording)
        faded = min(_FADED, _FADED_FOR_ONE / np.sqrt(n))
        # Far lags are noisy, so the fading is foreseen from neighbours, as in a Markov chain.
        # One standard error is taken off, because near 1 a small error would add many steps.
        rate = next_one - np.sqrt(max(1 - next_one**2, 0) / n)
        foreseen = np.log(faded) / np.log(np.clip(rate, 1e-9, 0.999))
        # But labels whose odds wander agree weakly and for long.
        faded, lag = min(faded, max(next_one, near) / 3), 2
        while self._agreement(range(lag, 2 * lag))[0] > faded:
            lag += 1 + lag // 20
        return max(round(foreseen), lag - 1)
