"""Euclidean alignment (He and Wu 2020): whiten a subject's trials by their mean covariance."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray


def alignment_matrix(trials: Iterable[ArrayLike]) -> NDArray[np.float32]:
    """Return the inverse square root of the mean covariance of ``(channels, times)`` trials.

    Directions without variance, as an average reference or ICA leaves, are mapped to zero.
    """
    total, count = np.zeros(()), 0
    for trial in trials:
        x = np.asarray(trial, dtype=np.float64)
        total, count = total + x @ x.T, count + x.shape[1]
    values, vectors = np.linalg.eigh(total / count)
    # Rounding to float32 leaves about 1e-14 of the variance in a direction that has none.
    kept = values > 1e-10 * values[-1]
    return ((vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T).astype(np.float32)


def euclidean_align(x: ArrayLike) -> NDArray[np.float32]:
    """Align one subject's ``(trials, channels, times)``; their mean covariance becomes I."""
    trials = np.asarray(x, dtype=np.float32)
    return alignment_matrix(trials) @ trials
