"""Scores of predictions. A score that is undefined for these trials is NaN."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import stats

METRICS = ("accuracy", "balanced_accuracy", "roc_auc", "sensitivity", "specificity")
SCORE_COLUMNS = ("n", *METRICS, "chance_threshold")


@lru_cache(maxsize=4096)
def chance_threshold(n: int, n_classes: int = 2, alpha: float = 0.05) -> float:
    """Return the accuracy that guessing on ``n`` trials exceeds with probability ``alpha``."""
    return float(stats.binom.ppf(1 - alpha, n, 1 / n_classes) / n) if n else np.nan


def _auc(positive: NDArray[np.bool_], probability: NDArray[np.float64]) -> float:
    """The share of (positive, negative) pairs in the right order; a tie counts a half."""
    hits, others = probability[positive], np.sort(probability[~positive])
    if not (len(hits) and len(others)):
        return np.nan
    below = np.searchsorted(others, hits, "left") + np.searchsorted(others, hits, "right")
    return float(below.mean() / (2 * len(others)))


def score_arrays(y: NDArray[np.integer], probabilities: NDArray[np.float64]) -> dict[str, float]:
    """Score class positions against ``(trials, classes)`` probabilities; class 0 is positive.

    With more than two classes, ``roc_auc`` is the mean of each class against the rest.
    """
    n_classes = probabilities.shape[1]
    predicted = probabilities.argmax(axis=1)

    def share(hits: NDArray[np.bool_]) -> float:
        return float(hits.mean()) if len(hits) else np.nan

    recalls = [share(predicted[y == k] == k) for k in range(n_classes)]
    aucs = [_auc(y == k, probabilities[:, k]) for k in range(n_classes if n_classes > 2 else 1)]
    return {
        "n": len(y),
        "accuracy": share(predicted == y),
        "balanced_accuracy": float(np.mean(recalls)),
        "roc_auc": float(np.mean(aucs)),
        "sensitivity": recalls[0],
        "specificity": share(predicted[y != 0] != 0),
        "chance_threshold": chance_threshold(len(y), n_classes),
    }


def _arrays(
    predictions: pd.DataFrame, classes: Sequence[str]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    y = pd.Index(classes, dtype=object).get_indexer(predictions["label"])
    return y, predictions[[f"p_{name}" for name in classes]].to_numpy(dtype=float)


def score(predictions: pd.DataFrame, classes: Sequence[str]) -> dict[str, float]:
    """Score rows of ``predictions.csv``, all together."""
    threshold = chance_threshold(predictions["trial"].nunique(), len(classes))
    return score_arrays(*_arrays(predictions, classes)) | {"chance_threshold": threshold}


def score_by(predictions: pd.DataFrame, classes: Sequence[str], by: Sequence[str]) -> pd.DataFrame:
    """Score each combination of the columns ``by``, in order of appearance.

    A trial predicted by several folds is still one trial, so it counts once towards the
    chance threshold.
    """
    y, probabilities = _arrays(predictions, classes)
    trials = pd.factorize(predictions["trial"])[0]
    groups = predictions.groupby(list(by), sort=False, dropna=False).indices.values()
    parts = sorted(groups, key=lambda rows: rows[0])
    scores = [
        score_arrays(y[rows], probabilities[rows])
        | {"chance_threshold": chance_threshold(len(set(trials[rows])), len(classes))}
        for rows in parts
    ]
    keys = predictions[list(by)].iloc[[rows[0] for rows in parts]].reset_index(drop=True)
    return pd.concat([keys, pd.DataFrame(scores, columns=list(SCORE_COLUMNS))], axis=1)


def mean_interval(values: ArrayLike, level: float = 0.95) -> tuple[float, float, float]:
    """Return the mean of the defined values, and its percentile bootstrap interval."""
    sample = np.asarray(values, dtype=float)
    sample = np.sort(sample[np.isfinite(sample)])
    if len(sample) < 2:
        return (float(sample[0]) if len(sample) else np.nan, np.nan, np.nan)
    means = np.random.default_rng(0).choice(sample, (10_000, len(sample))).mean(axis=1)
    low, high = np.quantile(means, [(1 - level) / 2, (1 + level) / 2])
    return float(sample.mean()), float(low), float(high)
