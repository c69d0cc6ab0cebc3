"""What splitting time samples, in place of whole trials, would claim on a study's signals."""

import numpy as np
from numpy.typing import NDArray

from bistable_dl.evaluation.audit.findings import NotApplicableError
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.trials import Trials

_TRIALS_A_SUBJECT, _SAMPLES_A_TRIAL, _MOST_SUBJECTS = 24, 200, 20


def _nearest_neighbour_accuracy(
    x: NDArray[np.float32], y: NDArray[np.intp], test: NDArray[np.bool_]
) -> float:
    train = x[~test]
    distances = (train**2).sum(axis=1) - 2 * x[test] @ train.T
    return float((y[~test][distances.argmin(axis=1)] == y[test]).mean())


def sample_split_accuracies(trials: Trials, rng: np.random.Generator) -> tuple[float, float, int]:
    """Classify single time samples of trials whose labels are random, one subject at a time.

    Returns the accuracy when samples are split at random, that when whole trials are, and the
    number of samples behind the first.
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
    return float(np.mean(by_samples)), float(np.mean(by_trials)), tested
