"""Kurkin et al.'s way of scoring: a trial is right if its mean squared error is below 0.5.

An output between 0.29 and 0.71 passes for either class, so the rule scores above 50 % on
random labels. It is given for comparison with the paper, always beside that figure.
"""

import numpy as np
import pandas as pd

from bistable_dl.results.run import Run

LIMIT = 0.5
NAMES = {"mse_rule": "MSE rule", "mse_rule_random": "MSE rule on random labels"}


def has_time_courses(run: Run) -> bool:
    """Whether the folds stored the errors of the output at every sample."""
    return all("squared_errors" in fold.details for fold in run.folds)


def rule_columns(run: Run) -> pd.DataFrame:
    """Return, for each prediction, whether it passes, and for what share of classes it would."""
    rows = run.predictions
    if has_time_courses(run):
        errors = np.concatenate([fold.details["squared_errors"] for fold in run.folds])
    else:
        outputs = rows[[f"p_{name}" for name in run.classes]].to_numpy()
        errors = ((outputs[:, None] - np.eye(len(run.classes))) ** 2).mean(axis=2)
    passes, y = errors < LIMIT, pd.Index(run.classes).get_indexer(rows["label"])
    return pd.DataFrame(
        {"mse_rule": passes[np.arange(len(rows)), y], "mse_rule_random": passes.mean(axis=1)},
        index=rows.index,
    )


def rule_note(runs: list[Run]) -> str:
    source = "the output at every sample"
    if not all(map(has_time_courses, runs)):
        source = "each trial's one output, since the folds hold no time course"
    return (
        f"The MSE rule counts a trial right if the mean squared error of {source} is below "
        f"{LIMIT}. An undecided output passes for either class, so its chance level is not 50 %."
    )
