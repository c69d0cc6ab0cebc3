"""Ways in which a test trial, or part of one, can turn up in training."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from bistable_dl.evaluation.audit.findings import NotApplicableError, Score
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.evaluation.protocols.base import Fold
from bistable_dl.trials import Trials

Pairs = NDArray[np.intp]
_SAME = 0.9999
_TRIALS_A_SUBJECT, _SAMPLES_A_TRIAL, _MOST_SUBJECTS = 24, 200, 20


def _centred(trial: NDArray[np.float32]) -> NDArray[np.float64]:
    """Remove each channel's mean and give it unit length, so offsets and units do not matter."""
    x = trial - trial.mean(axis=-1, keepdims=True, dtype=np.float64)
    lengths = np.linalg.norm(x, axis=-1, keepdims=True)
    return np.asarray(x / np.where(lengths > 0, lengths, 1))


def _correlation(a: NDArray[np.float32], b: NDArray[np.float32]) -> float:
    x, y = _centred(a), _centred(b)
    return float((x * y).sum() / (np.linalg.norm(x) * np.linalg.norm(y) or np.inf))


def identical_pairs(trials: Trials) -> Pairs:
    """Find trials with the same signal, even if one was rescaled or stored less precisely."""
    rng = np.random.default_rng(0)
    mix, weigh = rng.normal(size=(4, trials.n_chans)), rng.normal(size=(trials.n_times, 8))
    # Random projections keep distances, so a tree finds the candidates without all n² pairs.
    sketches = np.array([(mix @ _centred(trial) @ weigh).ravel() for trial in trials.data])
    lengths = np.linalg.norm(sketches, axis=1)
    rows = np.flatnonzero(lengths > 0)
    near = KDTree(sketches[rows] / lengths[rows, None]).query_pairs(0.05, output_type="ndarray")
    same = [pair for pair in rows[near] if _correlation(*trials.data[pair]) > _SAME]
    return np.array(same, dtype=np.intp).reshape(-1, 2)


def overlapping_pairs(trials: Trials) -> Pairs:
    """Find trials of one recording that share four samples or more."""
    pairs = []
    starts = trials.table["onset"].to_numpy(dtype=float) * trials.sfreq
    for rows in trials.table.groupby(["subject", "recording"]).indices.values():
        rows = rows[np.isfinite(starts[rows])]
        rows = rows[np.argsort(starts[rows])]
        ends = np.searchsorted(starts[rows], starts[rows] + trials.n_times - 3.5)
        for place, first in enumerate(rows):
            for second in rows[place + 1 : ends[place]]:
                lag = starts[second] - starts[first]
                # Files of epochs often have made-up onsets, so the signals must agree too.
                if any(
                    _correlation(trials.data[first, :, k:], trials.data[second, :, : -k or None])
                    > 0.7
                    for k in {int(np.floor(lag)), int(np.ceil(lag))}
                ):
                    pairs.append((first, second))
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


def leaked_rows(pairs: Pairs, folds: Sequence[Fold]) -> pd.MultiIndex:
    """Return ``(fold, row)`` for each test trial whose twin was among the fold's training ones."""
    both = np.concatenate([pairs, pairs[:, ::-1]])
    leaked = [
        (fold.index, int(row))
        for fold in folds
        for row in np.intersect1d(
            fold.test, both[np.isin(both[:, 1], splits.joined([fold.train, fold.validation])), 0]
        )
    ]
    return pd.MultiIndex.from_tuples(leaked, names=["fold", "row"])


def _nearest_neighbour_accuracy(
    x: NDArray[np.float32], y: NDArray[np.intp], test: NDArray[np.bool_]
) -> float:
    train = x[~test]
    distances = (train**2).sum(axis=1) - 2 * x[test] @ train.T
    return float((y[~test][distances.argmin(axis=1)] == y[test]).mean())


def sample_split_scores(trials: Trials, rng: np.random.Generator) -> tuple[Score, float]:
    """Classify single time samples of trials whose labels are random, one subject at a time.

    Returns the score when samples are split at random, and the accuracy when whole trials are.
    """
    n_classes = len(trials.classes)
    subjects = splits.by_value(trials.table, np.arange(len(trials)), "subject").values()
    enough = [rows for rows in subjects if len(rows) >= 2 * n_classes][:_MOST_SUBJECTS]
    if not enough or trials.n_times < 5:
        raise NotApplicableError("It needs two trials a class from a subject, of five samples.")
    by_samples, by_trials, tested = [], [], 0
    for rows in enough:
        per_class = max(2, min(len(rows), _TRIALS_A_SUBJECT) // n_classes)
        chosen = rng.permutation(rows)[: per_class * n_classes]
        signals = np.asarray(trials.data[chosen, :, :_SAMPLES_A_TRIAL], dtype=np.float64)
        x = signals.transpose(0, 2, 1).reshape(-1, trials.n_chans)
        x = ((x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)).astype("float32")
        trial = np.repeat(np.arange(len(chosen)), signals.shape[2])
        y = trial % n_classes  # the trials were drawn in random order
        test = rng.permutation(len(x)) < len(x) // 5
        by_samples.append(_nearest_neighbour_accuracy(x, y, test))
        by_trials.append(_nearest_neighbour_accuracy(x, y, trial < n_classes * -(-per_class // 5)))
        tested += int(test.sum())
    return Score(float(np.mean(by_samples)), tested, 1 / n_classes), float(np.mean(by_trials))
