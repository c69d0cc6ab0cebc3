"""Euclidean alignment (He and Wu 2020): whiten a subject's trials by their mean covariance."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bistable_dl.errors import listing

Signals = NDArray[np.float32]

ALIGNMENT_NOTES = {
    "euclidean": "Euclidean alignment used each subject's unlabelled trials, test subjects "
    "included.",
    "session": "Euclidean alignment used each session's unlabelled trials, test sessions included.",
    "subject": "Euclidean alignment used each subject's unlabelled trials of all sessions, test "
    "subjects included.",
    "causal": "Causal alignment used each session's unlabelled trials up to the one it whitened, "
    "test sessions included.",
}
ALIGNMENTS = tuple(ALIGNMENT_NOTES)
"""The values of ``data.align``. ``euclidean`` and ``session`` are the same."""

_UNLIKELY = 0.01


def _inverse_root(covariance: NDArray[np.float64]) -> Signals:
    values, vectors = np.linalg.eigh(covariance)
    # Rounding to float32 leaves about 1e-14 of the variance in a direction that has none.
    kept = values > 1e-10 * values[-1]
    return ((vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T).astype(np.float32)


class RunningAlignment:
    """Whitens each trial by the mean covariance of all so far, itself included."""

    def __init__(self) -> None:
        self._scatter, self._samples = np.zeros(()), 0

    def add(self, trial: ArrayLike) -> None:
        x = np.asarray(trial, dtype=np.float64)
        self._scatter, self._samples = self._scatter + x @ x.T, self._samples + x.shape[1]

    def matrix(self) -> Signals:
        return _inverse_root(self._scatter / self._samples)

    def __call__(self, trials: Signals) -> Signals:
        aligned = np.empty(trials.shape, dtype=np.float32)
        for row, trial in enumerate(trials):
            self.add(trial)
            aligned[row] = self.matrix() @ trial
        return aligned


def alignment_matrix(trials: Iterable[ArrayLike]) -> Signals:
    """Return the inverse square root of the mean covariance of ``(channels, times)`` trials.

    Directions without variance, as an average reference or ICA leaves, are mapped to zero.
    """
    running = RunningAlignment()
    for trial in trials:
        running.add(trial)
    return running.matrix()


def euclidean_align(x: ArrayLike) -> Signals:
    """Align one subject's trials, so that their mean covariance becomes the identity.

    Parameters
    ----------
    x
        Signals of shape ``(trials, channels, times)``.

    Returns
    -------
    numpy.ndarray
        The whitened signals, in float32 and of the same shape.
    """
    trials = np.asarray(x, dtype=np.float32)
    return alignment_matrix(trials) @ trials


def alignment_group(kind: str | None, subject: str, session: str) -> tuple[str, str]:
    """Return what the trials that are aligned together have in common."""
    return subject, "" if kind == "subject" else session


def aligner(kind: str, trials: Iterable[ArrayLike]) -> Callable[[Signals], Signals]:
    """Return the function that aligns blocks of one group's ``trials``, given in order of time."""
    return RunningAlignment() if kind == "causal" else partial(np.matmul, alignment_matrix(trials))


def _groups(table: pd.DataFrame, kind: str) -> dict[tuple[str, str], NDArray[np.intp]]:
    """Return each group's rows in order of time: recordings as they come, then by onset."""
    rows: dict[tuple[str, str], list[int]] = {}
    subjects, sessions = table["subject"].to_numpy(), table["session"].to_numpy()
    times = table["onset"].to_numpy(dtype=float), pd.factorize(table["recording"])[0]
    for row in np.lexsort(times):
        rows.setdefault(alignment_group(kind, subjects[row], sessions[row]), []).append(row)
    return {group: np.array(found) for group, found in rows.items()}


def align_trials(data: Signals, table: pd.DataFrame, kind: str) -> Signals:
    """Align ``(trials, channels, times)`` within the groups of their trial table."""
    aligned = np.empty(data.shape, dtype=np.float32)
    for rows in _groups(table, kind).values():
        own = data[rows]
        aligned[rows] = aligner(kind, own)(own)
    return aligned


def alignment_leaks(table: pd.DataFrame, kind: str | None) -> list[dict[str, Any]]:
    """Say where the way that trials were grouped for alignment can tell their class."""
    if kind is None or table["label"].nunique() < 2:
        return []
    labels = table["label"].to_numpy()
    groups = {group: labels[rows] for group, rows in _groups(table, kind).items()}
    found = [_one_class_groups(table, kind, groups)]
    if kind == "causal":
        found.append(_one_class_openings([own for own in groups.values() if len(set(own)) > 1]))
    return [
        {"kind": "alignment", "message": message, "voids_claim": voids}
        for message, voids in filter(None, found)
    ]


def _one_class_groups(
    table: pd.DataFrame, kind: str, groups: dict[tuple[str, str], NDArray[Any]]
) -> tuple[str, bool] | None:
    pure = {group: own for group, own in groups.items() if len(set(own)) == 1}
    if not pure:
        return None
    classes = table.groupby("subject")["label"].nunique()
    divided = any(classes[subject] > 1 for subject, _ in pure)
    names = listing((" session ".join(filter(None, group)) for group in pure), 5)
    way_out = "Use data.align=subject" if divided else "Leave these subjects out"
    message = (
        f"data.align={kind} whitened {len(pure)} of {len(groups)} groups of trials that hold one "
        f"class each (subject {names}). That removes a difference between the classes, or invents "
        f"one. {way_out}, or do not align."
    )
    # A few subjects who lack a class decide nothing; a design with a class to a subject does.
    return message, divided or 4 * sum(map(len, pure.values())) > len(table)


def _one_class_openings(groups: list[NDArray[Any]]) -> tuple[str, bool] | None:
    """Early trials are whitened largely by themselves, and so look unlike later ones."""
    openings = [(own, int(np.argmax(own != own[0]))) for own in groups]
    long = [n for own, n in openings if np.mean(own == own[0]) ** n < _UNLIKELY]
    if 2 * len(long) <= len(groups):
        return None
    return (
        f"With data.align=causal early trials look unlike later ones, and {len(long)} of "
        f"{len(groups)} sessions open with {min(long)} or more trials of one class, which can be "
        "told by that alone. Use data.align=session, or none."
    ), True
