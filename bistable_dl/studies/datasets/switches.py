"""Perceptual switches, and the windows around them (Sen et al. 2019)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

CLASSES = ("transition", "maintenance")
NEAR_EDGE = "press too near the block's edge"
NEAR_PRESS = "press too near another"
_ROUNDING = 1e-9


def find_switches(percepts: ArrayLike) -> NDArray[np.bool_]:
    """Mark the reports of one block that differ from the report before. The first is no switch."""
    reports = np.asarray(percepts, dtype=object)
    switches = np.zeros(len(reports), dtype=bool)
    switches[1:] = reports[1:] != reports[:-1]
    return switches


def press_faults(
    presses: ArrayLike, start: float, stop: float, margin: float = 1.8
) -> NDArray[np.object_]:
    """Return why each press of one block is unusable, or an empty string.

    The ``margin`` seconds on both sides of a press must lie inside the block, and overlap no
    other press's. Times are in seconds, in order.
    """
    times = np.asarray(presses, dtype=float)
    close = np.diff(times, prepend=-np.inf, append=np.inf) < 2 * margin - _ROUNDING
    reasons = np.full(len(times), "", dtype=object)
    reasons[close[:-1] | close[1:]] = NEAR_PRESS
    reasons[(times - margin < start - _ROUNDING) | (times + margin > stop + _ROUNDING)] = NEAR_EDGE
    return reasons


def press_windows(presses: pd.DataFrame, window: float, shifts: Sequence[float]) -> pd.DataFrame:
    """Turn each press into a transition window before it and a maintenance window per shift."""
    presses = presses.assign(press=presses["onset"], group=(presses.index + 1).astype(str))
    parts = [
        presses.assign(
            trial=presses["group"] + ":transition",
            label="transition",
            onset=presses["press"] - window,
            shift=np.nan,
        )
    ]
    parts += [
        presses.assign(
            trial=presses["group"] + ":maintenance" + (f"+{shift:g}" if shift else ""),
            label="maintenance",
            onset=presses["press"] + shift,
            shift=float(shift),
        )
        for shift in shifts
    ]
    return pd.concat(parts).sort_index(kind="stable")
