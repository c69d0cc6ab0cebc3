"""Which trials each fold learned from: as ``run.json`` stores it, or as older folders imply it."""

import numpy as np
import pandas as pd

from bistable_dl.results.claims.design import TrainedOn
from bistable_dl.results.claims.timeline import Codes
from bistable_dl.results.run import FoldResult, Run


def as_ranges(rows: Codes) -> str:
    """Write rows of the trial table as ``0-39,45,80-119``."""
    rows = np.unique(rows)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else []
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def from_ranges(text: str) -> Codes:
    """Undo ``as_ranges``."""
    ends = (part.split("-") for part in text.split(",") if part)
    return np.array([row for e in ends for row in range(int(e[0]), int(e[-1]) + 1)], dtype=np.intp)


def _candidates(run: Run, table: pd.DataFrame, fold: FoldResult) -> list[Codes]:
    """Return what a fold may have trained on, the most harmless first."""
    settings, tags = run.config["protocol"], fold.tags
    test = pd.Index(table["trial"]).get_indexer(fold.trials)
    groups = table["group" if "group" in table else "trial"]
    subjects = table["subject"].to_numpy()
    own = np.isin(subjects, subjects[test])
    rest = ~groups.isin(groups.iloc[test]).to_numpy()
    if "source" in tags:
        rest &= subjects == tags["source"]
    if "train_condition" in tags and (column := settings.get("column")) in table:
        rest &= (table[column].astype(object).map(str) == tags["train_condition"]).to_numpy()
    if (column := settings.get("within")) in table:
        rest &= table[column].isin(table[column].iloc[test]).to_numpy()
    if "train_size" in tags and "unit" in settings:
        rest &= own == (settings["unit"] == "own_trials")
    if settings.get("per_subject") or run.record["protocol"] == "within_subject":
        rest &= own
    return [np.flatnonzero(rest & part) for part in (~own, own, rest)]


def trained_on(run: Run, table: pd.DataFrame) -> TrainedOn:
    """Return the rows of ``table`` that each of a run's folds learned from.

    Release 0.1 stored only their number. A candidate of that size is taken, and failing that all
    the trials that the fold may have had, which can only make the test more careful.
    """
    if "trained_on" in run.record:
        return dict(enumerate(map(from_ranges, run.record["trained_on"])))
    found = {}
    for fold in run.folds:
        candidates = _candidates(run, table, fold)
        count = fold.n_train + fold.n_validation
        found[fold.index] = next((c for c in candidates if len(c) == count), candidates[-1])
    return found
