"""Scores of predictions. A score that is undefined for these trials is NaN."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from bistable_dl.stats import Estimate

Scorer = Callable[[NDArray[np.integer], NDArray[np.float64]], float]
"""Scores class positions against ``(trials, classes)`` probabilities. Class 0 is positive."""

METRICS = ("accuracy", "balanced_accuracy", "roc_auc", "sensitivity", "specificity")
SCORE_COLUMNS = ("n", *METRICS, "chance_threshold")


@lru_cache(maxsize=4096)
def chance_threshold(n: int, n_classes: int = 2, alpha: float = 0.05) -> float:
    """Return the binomial threshold that papers quote. Cross-validated EEG passes it too often.

    Parameters
    ----------
    n
        The number of trials, taken to be independent.
    n_classes
        The number of classes, taken to be equally common.
    alpha
        How often guessing may exceed the threshold.

    Returns
    -------
    float
        An accuracy, from 0 to 1.
    """
    return float(stats.binom.ppf(1 - alpha, n, 1 / n_classes) / n) if n else np.nan


def _auc(positive: NDArray[np.bool_], probability: NDArray[np.float64]) -> float:
    """The share of (positive, negative) pairs in the right order; a tie counts a half."""
    hits, others = probability[positive], np.sort(probability[~positive])
    if not (len(hits) and len(others)):
        return np.nan
    below = np.searchsorted(others, hits, "left") + np.searchsorted(others, hits, "right")
    return float(below.mean() / (2 * len(others)))


def _share(hits: NDArray[np.bool_]) -> float:
    return float(hits.mean()) if len(hits) else np.nan


def _balanced_accuracy(y: NDArray[np.integer], p: NDArray[np.float64]) -> float:
    predicted = p.argmax(axis=1)
    return float(np.mean([_share(predicted[y == k] == k) for k in range(p.shape[1])]))


def _roc_auc(y: NDArray[np.integer], p: NDArray[np.float64]) -> float:
    """With more than two classes, the mean of each against the rest."""
    return float(
        np.mean([_auc(y == k, p[:, k]) for k in range(p.shape[1] if p.shape[1] > 2 else 1)])
    )


def _kappa(y: NDArray[np.integer], p: NDArray[np.float64]) -> float:
    """Cohen's: agreement beyond that of the same answers given in random order."""
    if len(np.unique(y)) < 2:
        return np.nan
    predicted, size = p.argmax(axis=1), p.shape[1]
    luck = np.bincount(y, minlength=size) @ np.bincount(predicted, minlength=size) / len(y) ** 2
    return float((_share(predicted == y) - luck) / (1 - luck))


def _f1(y: NDArray[np.integer], p: NDArray[np.float64]) -> float:
    """The mean over classes, each positive in turn."""
    predicted = p.argmax(axis=1)
    true, said, hit = (
        np.bincount(x, minlength=p.shape[1]) for x in (y, predicted, y[y == predicted])
    )
    return float(np.mean(2 * hit / (true + said))) if true.all() else np.nan


SCORERS: dict[str, Scorer] = {
    "accuracy": lambda y, p: _share(p.argmax(axis=1) == y),
    "balanced_accuracy": _balanced_accuracy,
    "roc_auc": _roc_auc,
    "sensitivity": lambda y, p: _share(p[y == 0].argmax(axis=1) == 0),
    "specificity": lambda y, p: _share(p[y != 0].argmax(axis=1) != 0),
    "kappa": _kappa,
    "f1": _f1,
}
_STORED = {name: SCORERS[name] for name in METRICS}


def score_arrays(
    y: NDArray[np.integer],
    probabilities: NDArray[np.float64],
    scorers: Mapping[str, Scorer] = _STORED,
) -> dict[str, float]:
    """Score class positions against ``(trials, classes)`` probabilities."""
    return {
        "n": len(y),
        **{name: scorer(y, probabilities) for name, scorer in scorers.items()},
        "chance_threshold": chance_threshold(len(y), probabilities.shape[1]),
    }


def arrays(
    predictions: pd.DataFrame, classes: Sequence[str]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the class positions and the probabilities of rows of ``predictions.csv``."""
    y = pd.Index(classes, dtype=object).get_indexer(predictions["label"])
    return y, predictions[[f"p_{name}" for name in classes]].to_numpy(dtype=float)


def score(predictions: pd.DataFrame, classes: Sequence[str]) -> dict[str, float]:
    """Score rows of ``predictions.csv``, all together."""
    threshold = chance_threshold(predictions["trial"].nunique(), len(classes))
    return score_arrays(*arrays(predictions, classes)) | {"chance_threshold": threshold}


def score_by(
    predictions: pd.DataFrame,
    classes: Sequence[str],
    by: Sequence[str],
    scorers: Mapping[str, Scorer] = _STORED,
) -> pd.DataFrame:
    """Score each combination of the columns ``by``, in order of appearance.

    A trial predicted by several folds is still one trial, so it counts once towards the
    chance threshold.
    """
    y, probabilities = arrays(predictions, classes)
    trials = pd.factorize(predictions["trial"])[0]
    groups = predictions.groupby(list(by), sort=False, dropna=False).indices.values()
    parts = sorted(groups, key=lambda rows: rows[0])
    scores = [
        score_arrays(y[rows], probabilities[rows], scorers)
        | {"chance_threshold": chance_threshold(len(set(trials[rows])), len(classes))}
        for rows in parts
    ]
    keys = predictions[list(by)].iloc[[rows[0] for rows in parts]].reset_index(drop=True)
    return pd.concat(
        [keys, pd.DataFrame(scores, columns=["n", *scorers, "chance_threshold"])], axis=1
    )


def mean_interval(values: ArrayLike) -> tuple[float, float, float]:
    """Return the mean of subjects' scores, and its 95 % interval by the corrected t.

    This serves where the folds are not at hand, and so allows for shared training data.
    """
    sample = np.asarray(values, dtype=float)
    sample = sample[np.isfinite(sample)]
    if len(sample) < 2:
        return (float(sample[0]) if len(sample) else np.nan, np.nan, np.nan)
    error = sample.std(ddof=1) * np.sqrt(2 / len(sample))
    ends = Estimate(sample.mean(), error, len(sample) - 1).interval
    low, high = np.clip(ends, 0, 1) if 0 <= sample.min() <= sample.max() <= 1 else ends
    return float(sample.mean()), float(low), float(high)
