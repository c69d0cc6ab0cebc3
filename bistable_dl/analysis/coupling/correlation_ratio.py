"""The nonlinear correlation coefficient h² (Pijn et al.; Selskii et al., eq. 1) of two signals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bistable_dl.errors import InputError, check_number

# Digitised values often sit exactly on a bin's edge. This margin keeps them in the upper bin
# however the signal's unit rounds them.
_EDGE = 1e-9


def unit_range(values: NDArray[Any]) -> NDArray[np.float64]:
    """Map each row onto [0, 1], so that no square under- or overflows. A constant gives zeros."""
    halved = np.multiply(values, 0.5, dtype=np.float64)
    halved -= halved.min(axis=-1, keepdims=True)
    span = halved.max(axis=-1, keepdims=True)
    return np.divide(halved, span, out=halved, where=span > 0)


def half_bins(x: NDArray[Any], bins: int) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return ``x`` in bin widths from its minimum, and the half bin that each value is in."""
    position = unit_range(x) * bins
    return position, np.minimum((2 * position + _EDGE).astype(np.intp), 2 * bins - 1)


def curve_weights(
    filled: NDArray[np.intp], bins: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Express the regression curve by the means ``q`` of the ``filled`` bins.

    The curve bends only at bin midpoints, so in half bin c it is the straight line
    ``(intercepts @ q)[c] + (slopes @ q)[c] * position``.
    """
    if len(filled) == 1:
        return np.ones((2 * bins, 1)), np.zeros((2 * bins, 1))
    knots, unit = filled + 0.5, np.eye(len(filled))
    centres = (np.arange(2 * bins) + 0.5) / 2
    left = np.clip(np.searchsorted(knots, centres) - 1, 0, len(knots) - 2)
    slopes = (unit[left + 1] - unit[left]) / (knots[left + 1] - knots[left])[:, None]
    return unit[left] - slopes * knots[left, None], slopes


def h2(x: ArrayLike, y: ArrayLike, bins: int = 10) -> float:
    """Return the dependence of ``y`` on ``x``: the share of y's variance that a curve explains.

    The range of ``x`` is cut into ``bins`` equal bins. The curve joins the (midpoint, mean of y)
    of those that are not empty, and continues straight beyond both ends. It is not a
    least-squares fit, so unrelated signals can score slightly below 0. A constant ``y`` gives NaN.

    Parameters
    ----------
    x, y
        The source and the target, each ``(samples,)``.
    bins
        How many bins.

    Returns
    -------
    float
        h², at most 1.
    """
    check_number("bins", bins, at_least=2, integer=True)
    source, target = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if source.ndim != 1 or source.shape != target.shape or len(source) < 2:
        raise InputError(
            f"x and y have shapes {source.shape} and {target.shape}; h2 needs two "
            "one-dimensional signals of one length, at least 2."
        )
    for name, values in (("x", source), ("y", target)):
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN or infinity; leave those samples out of both.")
    target = unit_range(target)
    target -= target.mean()
    total = target @ target
    if total == 0:
        return math.nan
    position, cell = half_bins(source, bins)
    counts = np.bincount(cell // 2, minlength=bins)
    filled = np.flatnonzero(counts)
    means = np.bincount(cell // 2, target, bins)[filled] / counts[filled]
    intercepts, slopes = curve_weights(filled, bins)
    residual = target - (intercepts @ means)[cell] - (slopes @ means)[cell] * position
    return float(1 - residual @ residual / total)
