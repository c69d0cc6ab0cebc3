"""What identifies an evaluation, and what ``run.json`` says of it."""

import hashlib
import platform
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata
from typing import Any

import numpy as np

from bistable_dl import __version__
from bistable_dl._cache.hashing import digest
from bistable_dl.evaluation.leaks.search import find_leaks
from bistable_dl.evaluation.protocols.base import Fold
from bistable_dl.results.claims.training_rows import as_ranges
from bistable_dl.results.run import Run
from bistable_dl.results.store import Store
from bistable_dl.trials import Trials

_PACKAGES = (
    "braindecode",
    "mne",
    "numba",
    "numpy",
    "optuna",
    "pyriemann",
    "pytorch-lightning",
    "scikit-learn",
    "scipy",
    "torch",
)


def trials_identity(trials: Trials) -> dict[str, Any]:
    """Identify trials that have no files, in the form of ``Study.identity``."""
    signals = hashlib.sha256()
    for trial in trials.data:
        signals.update(np.ascontiguousarray(trial).data)
    layout = {"ch_names": trials.ch_names, "sfreq": trials.sfreq, "tmin": trials.tmin}
    return {
        "settings": {"classes": trials.classes, "table": digest(trials.table.to_csv()), **layout},
        "inputs": {"signals": signals.hexdigest()},
    }


def versions() -> dict[str, str]:
    found = {"bistable-dl": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def describe(
    trials: Trials, folds: Sequence[Fold], notes: Sequence[str], inputs: dict[str, Any]
) -> dict[str, Any]:
    """Return the part of ``run.json`` that follows from the trials and their folds."""
    table, origin = trials.table, trials.provenance
    reasons = ["subject", "label", "reason"]
    dropped = origin.dropped[reasons].fillna("").groupby(reasons, sort=False).size()
    labels = table.groupby("subject", sort=False)["label"].nunique()
    lacking = [
        f"Subject {subject} lacks a class, so scores that need every class are left empty."
        for subject in labels.index[labels < len(trials.classes)]
    ]
    return {
        "n_folds": len(folds),
        "tags": list(dict.fromkeys(tag for fold in folds for tag in fold.tags)),
        "classes": list(trials.classes),
        "simulated": origin.simulated,
        "uses_test_signals": origin.uses_test_signals,
        "n_trials": len(trials),
        "subjects": trials.subjects,
        "ch_names": trials.ch_names,
        "sfreq": trials.sfreq,
        "tmin": trials.tmin,
        "n_times": trials.n_times,
        "dropped": dropped.reset_index(name="count").to_dict("records"),
        "notes": [*origin.notes, *notes, *lacking],
        "trained_on": [as_ranges(fold.labelled) for fold in folds],
        "leaks": find_leaks(trials, folds).leaks,
        "inputs": inputs,
        "trials_digest": digest([inputs, table[["trial", "subject", "label"]].to_numpy()]),
        "versions": versions(),
    }


def with_leaks(run: Run, store: Store, trials: Trials, folds: Sequence[Fold]) -> Run:
    """Mark the leaks of a finished run that has no marks, and store them if the folder allows."""
    leaks = find_leaks(trials, folds).leaks
    with suppress(OSError):
        return store.amend(leaks=leaks)
    return Run(run.path, run.record | {"leaks": leaks})
