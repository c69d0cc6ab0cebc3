"""Which row of a log belongs to which trigger, when the two may differ in number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError

Matches = NDArray[np.intp]
"""For each row, the position of its trigger, or -1."""

# Two computers' clocks differ by well under this fraction.
MAX_DRIFT = 5e-4
MIN_SHARE = 0.8


def align_by_codes(rows: Sequence[Any], triggers: Sequence[Any]) -> Matches:
    """Match two sequences of codes, one of which may lack some, if only one way exists."""
    short, long = sorted([rows, triggers], key=len)
    early, late = _embed(short, long), _embed(short[::-1], long[::-1])
    if early is None or late is None:
        row = next(i for i, (a, b) in enumerate(zip(rows, triggers, strict=False)) if a != b)
        raise InputError(
            f"their codes part at number {row + 1} ({rows[row]} in the log, {triggers[row]} in "
            "the recording)"
        )
    if len(unsure := np.flatnonzero(early != len(long) - 1 - late[::-1])):
        raise InputError(f"their codes fit in more than one way from number {unsure[0] + 1}")
    if len(rows) <= len(triggers):
        return early
    matches = np.full(len(rows), -1)
    matches[early] = np.arange(len(triggers))
    return matches


def _embed(short: Sequence[Any], long: Sequence[Any]) -> Matches | None:
    """Return the earliest positions at which ``short`` is a subsequence of ``long``."""
    rest = iter(enumerate(long))
    found = [next((i for i, other in rest if other == code), -1) for code in short]
    return None if -1 in found else np.array(found, dtype=np.intp)


def align_by_times(
    rows: NDArray[np.float64],
    triggers: NDArray[np.float64],
    tolerance: float,
    codes: tuple[Sequence[Any], Sequence[Any]] | None = None,
) -> Matches:
    """Match times on two clocks by their intervals, and by their ``codes`` if there are any.

    ``triggers`` is in order. Either side may lack some. The clocks may differ by any offset and a
    slow drift. One way must match most of the shorter side, and clearly more than any other.
    """
    row_codes, trigger_codes = (np.asarray(side) for side in codes or (rows * 0, triggers * 0))
    timed = np.flatnonzero(np.isfinite(rows))
    rows = np.where(np.isfinite(rows), rows, np.nan)
    fewer = min(len(timed), len(triggers))
    ways: dict[bytes, Matches] = {}
    for anchor in timed[np.linspace(0, len(timed) - 1, min(7, len(timed))).astype(int)]:
        since = rows - rows[anchor]
        near = timed[np.argsort(np.abs(since[timed]))[:12]]
        options = triggers[trigger_codes == row_codes[anchor]]
        misses = _nearest(triggers, options[:, None] + since[near])[1]
        fits = (np.abs(misses) <= 2 * tolerance + MAX_DRIFT * np.abs(since[near])).sum(axis=1)
        # With even intervals every option fits nearby, and those that overlap most come first.
        ends = options[:, None] + since[timed][[0, -1]]
        overhang = np.abs(ends - triggers[[0, -1]]).sum(axis=1)
        for option in np.lexsort((overhang, -fits))[:8]:
            matches = _follow(since, options[option], triggers, tolerance)
            matches[(matches >= 0) & (trigger_codes[matches] != row_codes)] = -1
            ways[matches.tobytes()] = matches
    ranked = sorted(ways.values(), key=lambda matches: -np.count_nonzero(matches >= 0))
    count = np.count_nonzero(ranked[0] >= 0) if ranked else 0
    if not ranked or count < MIN_SHARE * fewer:
        raise InputError(
            f"only {count} of their times agree within data.log_tolerance={tolerance:g} s"
        )
    best = ranked[0]
    if count == len(rows) == len(triggers):
        return best
    for other in ranked[1:]:
        both = (best >= 0) & (other >= 0)
        # Other rows, such as a response to each stimulus, may fit the same triggers.
        if not both.any() and np.count_nonzero(other >= 0) == count:
            raise InputError("two sets of its rows fit their intervals")
        # With even intervals a shifted match loses only the rows at the ends, or none.
        rival = np.count_nonzero(other >= 0) >= count - (count < fewer)
        if rival and np.count_nonzero(best[both] != other[both]) > both.sum() / 2:
            raise InputError("their intervals fit in more than one way")
    return best


def _nearest(triggers: NDArray[np.float64], times: NDArray[np.float64]) -> tuple[Matches, Any]:
    """Return the trigger nearest to each time, and by how much it is later."""
    nearest = np.searchsorted((triggers[1:] + triggers[:-1]) / 2, times)
    return nearest, triggers[nearest] - times


def _follow(
    since: NDArray[np.float64], start: float, triggers: NDArray[np.float64], tolerance: float
) -> Matches:
    """Grow a match outwards from one pair, refitting the clocks' offset and drift on the way."""
    offset, drift, reach = start, 0.0, tolerance / MAX_DRIFT
    while True:
        nearest, misses = _nearest(triggers, offset + since * (1 + drift))
        good = (np.abs(misses) <= 2 * tolerance) & (np.abs(since) <= reach)
        if good.any():
            x, y = since[good], triggers[nearest[good]] - since[good]
            if len(x) > 3 and np.ptp(x) > 0:
                drift = float(np.clip(np.polyfit(x, y, 1)[0], -MAX_DRIFT, MAX_DRIFT))
            offset = float(np.median(y - drift * x))
        if reach >= np.nanmax(np.abs(since)):
            break
        reach *= 2
    nearest, misses = _nearest(triggers, offset + since * (1 + drift))
    matches = np.where(np.abs(misses) <= tolerance, nearest, -1)
    # Of two rows on one trigger, the nearer keeps it.
    order = np.argsort(np.abs(misses))
    keepers = order[np.unique(matches[order], return_index=True)[1]]
    return np.where(np.isin(np.arange(len(since)), keepers), matches, -1)
