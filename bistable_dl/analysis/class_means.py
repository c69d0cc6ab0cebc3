"""Means per subject and class, which the ERPs and the spectra both start from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError
from bistable_dl.trials import Progress, Trials


def class_means(
    trials: Trials,
    transform: Callable[[NDArray[np.float32]], NDArray[Any]],
    progress: Progress | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Average ``transform(trial)`` into ``(subjects, classes, ...)``, and count the trials.

    A class that a subject lacks is NaN. Trials are read one at a time, so they may be on disk.
    """
    labels, data = trials.y, trials.data
    if not (labelled := np.flatnonzero(labels >= 0)).size:
        raise InputError("None of the trials has a label, so there are no classes to average.")
    owners = {subject: index for index, subject in enumerate(trials.subjects)}
    subjects = trials.table["subject"].map(owners).to_numpy()
    counts = np.zeros((len(owners), len(trials.classes)), dtype=np.int64)
    shape = transform(data[labelled[0]]).shape
    sums = np.zeros((*counts.shape, *shape))
    for done, row in enumerate(labelled, 1):
        sums[subjects[row], labels[row]] += transform(data[row])
        counts[subjects[row], labels[row]] += 1
        if progress:
            progress(done, len(labelled))
    sums /= np.where(counts > 0, counts, np.nan).reshape(*counts.shape, *[1] * len(shape))
    return sums, counts


def over_subjects(values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The mean along the first axis without NaN, and its standard error (NaN for one value)."""
    n = np.isfinite(values).sum(axis=0)
    mean = np.nansum(values, axis=0) / np.where(n > 0, n, np.nan)
    variance = np.nansum((values - mean) ** 2, axis=0) / np.where(n > 1, n - 1, np.nan)
    return mean, np.sqrt(variance / np.maximum(n, 1))
