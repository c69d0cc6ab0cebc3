"""Standardising features and making them fewer, by PCA or by their F-ratios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def f_ratios(x: Array, y: NDArray[Any]) -> Array:
    """Return each column's variance between classes over that within them; 0 if it is constant."""
    parts = [x[y == label] for label in np.unique(y)]
    between = sum(len(part) * (part.mean(axis=0) - x.mean(axis=0)) ** 2 for part in parts)
    within = sum(len(part) * part.var(axis=0) for part in parts)
    degrees = max(len(x) - len(parts), 1) / max(len(parts) - 1, 1)
    ratios = degrees * np.asarray(between) / np.maximum(within, 1e-12 * x.var(axis=0) + 1e-300)
    return np.where(np.ptp(x, axis=0) > 0, ratios, 0.0)


@dataclass(frozen=True)
class Reduction:
    """Takes ``columns``, standardises them, and projects them on ``axes`` if there are any."""

    columns: NDArray[np.intp]
    mean: Array
    scale: Array
    axes: Array

    def __call__(self, x: Array) -> Array:
        standard = (x[:, self.columns] - self.mean) / self.scale
        return standard @ self.axes if self.axes.size else standard

    @property
    def size(self) -> int:
        return self.axes.shape[1] if self.axes.size else len(self.columns)


def reductions(x: Array, y: NDArray[Any], method: str, amounts: Sequence[float]) -> list[Reduction]:
    """Fit one reduction for each amount: a share of variance (``pca``) or a count (``f_ratio``).

    The output's variance is one on average, whatever the method.
    """
    mean, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    every, no_axes = np.arange(x.shape[1]), np.empty((0, 0))
    if method == "none":
        return [Reduction(every, mean, scale, no_axes) for _ in amounts]
    if method == "f_ratio":
        order = np.argsort(-f_ratios(x, y), kind="stable")
        chosen = [order[: int(count)] for count in amounts]
        return [Reduction(columns, mean[columns], scale[columns], no_axes) for columns in chosen]
    _, singular, rows = np.linalg.svd((x - mean) / scale, full_matrices=False)
    # LAPACK's choice of sign may differ between machines, and a network's start would follow it.
    rows *= np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]
    total = np.cumsum(singular**2) / len(x)
    counts = [int(np.searchsorted(total, share * total[-1] * (1 - 1e-12))) + 1 for share in amounts]
    return [
        Reduction(every, mean, scale, rows[:count].T / (np.sqrt(total[count - 1] / count) or 1.0))
        for count in counts
    ]
