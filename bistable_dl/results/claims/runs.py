"""The verdict on stored runs, from their folders alone."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl._cache.csvfile import read_csv
from bistable_dl.results.claims.design import Design, NotTestableError, Tested, choose_design
from bistable_dl.results.claims.leaks import leaks_of
from bistable_dl.results.claims.timeline import codes
from bistable_dl.results.claims.training_rows import trained_on
from bistable_dl.results.claims.verdict import Verdict, by_design, by_refits, voided
from bistable_dl.results.run import Run

PERMUTATIONS = "permutations.json"
SIZE_TAGS = {"train_size": "training", "size": "calibration"}


def headline_rows(predictions: pd.DataFrame, tags: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """Return the predictions that one overall score should rest on, and a remark if not all."""
    for tag, kind in SIZE_TAGS.items():
        if tag in tags and len(predictions):
            largest = predictions[tag] == predictions[tag].max()
            return predictions[largest], f"Scores are those at the largest {kind} size."
    if "source" in tags:
        others = predictions["source"] != predictions["subject"]
        return predictions[others], "Scores leave out each subject's own decoder."
    return predictions, ""


def mean_recall(predictions: pd.DataFrame) -> float:
    """Return balanced accuracy in a form that also exists where subjects hold one class each."""
    label, predicted = (predictions[name].to_numpy() for name in ("label", "predicted"))
    cell, y = codes(label, predictions["subject"]), codes(label)
    recalls = np.bincount(cell, label == predicted) / np.bincount(cell)
    classes = y[np.unique(cell, return_index=True)[1]]
    return float(np.mean(np.bincount(classes, recalls) / np.bincount(classes)))


def read_permutations(run: Run) -> dict[str, Any] | None:
    """Return the ``scheme`` and the ``scores`` of a finished permutation test."""
    with suppress(OSError, ValueError):
        return dict(json.loads((run.path / PERMUTATIONS).read_bytes()))
    return None


@dataclass(frozen=True)
class Assessment:
    """A verdict, and the design on which intervals and paired tests may rest, if there is one."""

    verdict: Verdict
    design: Design | None = None


def _headline(run: Run) -> pd.DataFrame:
    return headline_rows(run.predictions, run.record["tags"])[0]


def _trial_table(run: Run) -> pd.DataFrame | None:
    with suppress(OSError, ValueError, KeyError):
        table = read_csv(run.path / "trials.csv", run.record["text_columns"])
        return table if {"trial", "subject", "label"} <= set(table) else None
    return None


def seen(run: Run) -> str:
    """Return what a run saw of its test subjects: ``nothing``, ``unlabelled`` or ``labelled``."""
    if "test_subject_seen" in run.record:
        return str(run.record["test_subject_seen"])
    if (table := _trial_table(run)) is not None:
        rows, subjects = trained_on(run, table), table["subject"].to_numpy()
        tested = _headline(run).groupby("fold")["subject"].unique()
        if any(set(own) & set(subjects[rows[fold]]) for fold, own in tested.items()):
            return "labelled"
    return "unlabelled" if run.record["uses_test_signals"] else "nothing"


def _by_design(runs: Sequence[Run], chance: float) -> Assessment:
    if (table := _trial_table(runs[0])) is None:
        obstacle = f"{runs[0].path / 'trials.csv'} cannot be read. Restore that file"
        return Assessment(Verdict(chance=chance, obstacle=obstacle))
    try:
        seeds = [(_headline(run), trained_on(run, table)) for run in runs]
        design = choose_design(Tested.of(table, seeds))
    except NotTestableError as error:
        return Assessment(Verdict(chance=chance, obstacle=str(error)))
    return Assessment(by_design(design), design)


def assess(runs: Sequence[Run]) -> Assessment:
    """Test one configuration. Its finished seeds are averaged, and add no degrees of freedom."""
    chance, finished = 1 / len(runs[0].classes), [run for run in runs if run.complete]
    obstacle = voided(leak for run in runs for leak in leaks_of(run))
    if obstacle or not finished:
        obstacle = obstacle or "folds are missing. Run the train command again to finish them"
        return Assessment(Verdict(chance=chance, obstacle=obstacle))
    assessment = _by_design(finished, chance)
    refitted = [(run, found) for run in finished if (found := read_permutations(run))]
    if not refitted:
        return assessment
    # Every seed is refitted on the same permutations, so their scores average like the real ones.
    permuted = np.mean(list(zip(*(found["scores"] for _, found in refitted), strict=False)), axis=1)
    observed = float(np.mean([mean_recall(_headline(run)) for run, _ in refitted]))
    verdict = by_refits(observed, permuted.tolist(), refitted[0][1]["scheme"], chance)
    return Assessment(verdict, assessment.design)
