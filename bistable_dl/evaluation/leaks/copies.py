"""Finding trials and recordings that a study holds twice, by their signals alone."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from bistable_dl.evaluation.leaks.signals import (
    Signals,
    changes,
    chunks,
    correlation,
    correlation_by_lag,
    unit,
)
from bistable_dl.results.claims.leaks import Rows

Pairs = NDArray[np.intp]
NO_PAIRS: Pairs = np.empty((0, 2), dtype=np.intp)

_NEIGHBOURS = 8
_QUERIES, _COMPARISONS = 12, 5e7
_SNIPPET = 16
_ALIKE = 0.8


def identical_pairs(x: Signals) -> Pairs:
    """Find trials with the same signal, even if one was rescaled or stored less precisely."""
    from scipy.spatial import KDTree

    if x.shape[1] * (x.shape[2] - 2) < 8:  # too short for each channel to have its own scale
        x = x.reshape(len(x), 1, -1)
    if x[0].size < 8:
        return NO_PAIRS
    # Random projections keep distances, so a tree finds the neighbours without all n² pairs.
    projection = np.random.default_rng(0).normal(size=(x[0].size, 16))
    sketches = np.concatenate([unit(c).reshape(len(c), -1) @ projection for c in chunks(x)]) / 4
    rows = np.flatnonzero(sketches.any(axis=1))
    if len(rows) < 2:
        return NO_PAIRS
    tree = KDTree(sketches[rows])
    distances, nearest = tree.query(sketches[rows], _NEIGHBOURS, distance_upper_bound=0.015)
    close = np.flatnonzero(np.isfinite(distances[:, 1]))
    # Where trials crowd, as when hum or drift dominates them, a copy must be closer still.
    crowd = tree.query(sketches[rows[close]], [min(_NEIGHBOURS, len(rows))])[0]
    first, k = np.nonzero(distances[close] < np.maximum(1e-5, 0.015 * crowd**2))
    pairs = np.column_stack([rows[close[first]], rows[nearest[close[first], k]]])
    return pairs[pairs[:, 0] != pairs[:, 1]]


def shifted_pairs(x: Signals, recordings: Sequence[Rows], starts: NDArray[np.float64]) -> Pairs:
    """Find trials of two recordings that hold one signal, though cut at other times or altered.

    Snippets at each trial's landmarks propose an offset between two recordings' clocks, and all
    the trials that would then coincide have to confirm it. ``starts`` are in samples.
    """
    recordings = [rows for rows in recordings if len(rows) >= 3]
    if x.shape[2] < 2 * _SNIPPET or len(recordings) < 2:
        return NO_PAIRS
    found, done = [NO_PAIRS], set()
    for (a, b), offset in _proposals(x, recordings, starts):
        if (a, b) not in done:
            found.append(_confirmed(x, recordings[a], recordings[b], starts, offset))
            if len(found[-1]):
                done.add((a, b))
    return np.concatenate(found)


def _landmarks(x: Signals) -> tuple[Rows, NDArray[np.float32]]:
    """Return the times of each trial's largest changes, and all channels' snippets at each."""
    d = changes(x)
    reach = (np.arange(_SNIPPET) - _SNIPPET // 2) * max(1, x.shape[2] // 64)
    inner = np.abs(d[:, :: -(-x.shape[1] // 4), -reach[0] : d.shape[2] - reach[-1]])
    times = inner.argmax(axis=2) - reach[0]
    snippets = d[np.arange(len(d))[:, None, None], :, times[..., None] + reach].swapaxes(2, 3)
    return times, unit(snippets).reshape(*times.shape, -1).astype(np.float32)


def _proposals(
    x: Signals, recordings: Sequence[Rows], starts: NDArray[np.float64]
) -> Iterator[tuple[tuple[int, int], float]]:
    """Yield two recordings, and an offset on which two of their trials or more agree."""
    times, snippets = map(np.concatenate, zip(*map(_landmarks, chunks(x)), strict=True))
    owner = np.full(len(x), -1)
    for number, rows in enumerate(recordings):
        owner[rows] = number
    each = int(np.clip(_COMPARISONS / len(x) / len(recordings), 4, _QUERIES))
    votes: dict[tuple[int, int], set[tuple[int, int]]] = defaultdict(set)
    for mark in range(times.shape[1]):
        known, clock = np.ascontiguousarray(snippets[:, mark]), starts + times[:, mark]
        for a, rows in enumerate(recordings):
            asked = rows[np.unique(np.linspace(0, len(rows) - 1, each).astype(int))]
            alike = np.abs(known[asked] @ known.T) * ((owner != a) & (owner >= 0))
            for row, match, r in zip(asked, alike.argmax(axis=1), alike.max(axis=1), strict=True):
                if r > _ALIKE:
                    b, offset = int(owner[match]), round(clock[row] - clock[match])
                    votes[min(a, b), max(a, b)].add((int(row), offset if a < b else -offset))
    for pair, voters in votes.items():
        near = {(row, offset + slack) for row, offset in voters for slack in (-1, 0, 1)}
        counts = Counter(offset for _, offset in near)
        offsets = sorted({offset for _, offset in voters}, key=lambda offset: -counts[offset])
        yield from ((pair, offset) for offset in offsets[:2] if counts[offset] > 1)


def _confirmed(
    x: Signals, first: Rows, second: Rows, starts: NDArray[np.float64], offset: float
) -> Pairs:
    """Return the trials that coincide at this offset, if they are alike as no others are."""
    second = second[np.argsort(starts[second])]
    n_times, there = x.shape[2], starts[second] + offset
    nearest = np.searchsorted((there[1:] + there[:-1]) / 2, starts[first])
    lags = np.rint(there[nearest] - starts[first]).astype(int)
    coincide = np.flatnonzero(np.abs(lags) <= 0.75 * n_times)
    if len(coincide) < 3:
        return NO_PAIRS
    tried = coincide[np.unique(np.linspace(0, len(coincide) - 1, _QUERIES).astype(int))]
    a, b = changes(x[first[tried]]), changes(x[second[nearest[tried]]])
    # Onsets are rounded to samples, in each file by itself.
    r = np.median(
        [
            max(abs(correlation(one, other, lag + slack)) for slack in (-1, 0, 1))
            for one, other, lag in zip(a, b, lags[tried], strict=True)
        ]
    )
    # Hum, a steady rhythm or a strong evoked response make any two trials alike at some lag.
    rivals = correlation_by_lag(a, np.roll(b, len(b) // 2, axis=0))[:, : n_times // 2]
    if r > _ALIKE and 1 - r < 0.25 * (1 - np.median(np.abs(rivals).max(axis=1))):
        return np.column_stack([first[coincide], second[nearest[coincide]]])
    return NO_PAIRS
