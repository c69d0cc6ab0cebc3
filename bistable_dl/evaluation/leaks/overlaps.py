"""Where each trial lies in its recording, as far as the signals bear it out."""

import numpy as np
from numpy.typing import NDArray

from bistable_dl.evaluation.leaks.signals import Signals, changes, correlation, correlation_by_lag
from bistable_dl.results.claims.leaks import SHARED_SAMPLES, Rows

_TRIED = 6
_LEAST_SHARED = 8
_SAME = 0.9999


def true_starts(x: Signals, rows: Rows, stated: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the first sample of each of a recording's trials, overlapping only where they do.

    Arrays have no onsets, and files of epochs often have made-up ones. Sliding windows are then
    recognised by their signals, and other trials are taken to lie one after another.
    """
    if np.isfinite(stated).all() and _borne_out(x, rows, stated):
        return stated
    steps = np.full(len(rows), float(x.shape[2]))
    if lag := _sliding_step(x, rows):
        for part in np.array_split(np.arange(1, len(rows)), 1 + len(rows) // 256):
            steps[part[correlation(x[rows[part - 1]], x[rows[part]], lag) > _SAME]] = lag
    return steps.cumsum()


def _borne_out(x: Signals, rows: Rows, starts: NDArray[np.float64]) -> bool:
    order = np.argsort(starts)
    lags = np.diff(starts[order])
    claimed = np.flatnonzero(lags < x.shape[2] - SHARED_SAMPLES)
    if not len(claimed):
        return True
    agreement = []
    for place in claimed[np.argsort(lags[claimed], kind="stable")][:_TRIED]:
        a, b = x[rows[order[place : place + 2]]]
        if x.shape[2] - lags[place] > 2 * _LEAST_SHARED:
            a, b = changes(a), changes(b)
        near = {int(np.floor(lags[place])), int(np.ceil(lags[place]))}
        agreement.append(max(correlation(a, b, lag) for lag in near))
    return bool(np.median(agreement) > 0.7)


def _sliding_step(x: Signals, rows: Rows) -> int:
    """Return the lag at which successive trials, and only those, repeat each other; or 0."""
    if len(rows) < 4 or x.shape[2] < 2 * _LEAST_SHARED:
        return 0
    places = np.unique(np.linspace(0, len(rows) - 2, 3).astype(int))
    a, b = np.diff(x[rows[places]]), np.diff(x[rows[places + 1]])
    lag = 1 + int(np.median(correlation_by_lag(a, b), axis=0)[1 : 1 - _LEAST_SHARED].argmax())
    far = np.diff(x[rows[(places + len(rows) // 2) % len(rows)]])
    successive, unrelated = (np.median(correlation(a, other, lag)) for other in (b, far))
    return lag if successive > _SAME and 1 - successive < 0.01 * (1 - unrelated) else 0
