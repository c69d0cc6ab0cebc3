"""The verdict on the predictions behind one cell of a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cache

import pandas as pd

from bistable_dl._cache.csvfile import read_csv
from bistable_dl._viz.text import capitalised, counted
from bistable_dl.results.claims.design import NotTestableError, Tested, TrainedOn, choose_design
from bistable_dl.results.claims.leaks import leaks_of
from bistable_dl.results.claims.runs import assess
from bistable_dl.results.claims.training_rows import trained_on
from bistable_dl.results.claims.verdict import Verdict, by_design, corrected, voided
from bistable_dl.results.run import Run

Seeds = Sequence[tuple[Run, pd.DataFrame]]
"""Runs that differ only in their seed, each with some rows of its predictions."""


def cell_verdicts(cells: Sequence[Seeds]) -> list[Verdict]:
    """Test each cell against chance, and correct for their number."""

    @cache
    def stored(run: Run) -> tuple[pd.DataFrame, TrainedOn]:
        table = read_csv(run.path / "trials.csv", run.record["text_columns"])
        return table, trained_on(run, table)

    def verdict(seeds: Seeds) -> Verdict:
        runs = [run for run, _ in seeds]
        chance = 1 / len(runs[0].classes)
        whole = all(len(rows) == len(run.predictions) for run, rows in seeds)
        if whole or voided(leaks_of(runs[0])) or not all(run.complete for run in runs):
            return assess(runs if whole else [r for r in runs if not r.complete] or runs).verdict
        if seeds[0][1]["label"].nunique() < len(runs[0].classes):
            return Verdict(chance=chance, obstacle="the cell lacks a class")
        try:
            tested = Tested.of(stored(runs[0])[0], [(rows, stored(run)[1]) for run, rows in seeds])
            return by_design(choose_design(tested))
        except NotTestableError as error:
            return Verdict(chance=chance, obstacle=str(error))
        except OSError:
            return Verdict(chance=chance, obstacle="trials.csv cannot be read")

    return corrected([verdict(seeds) for seeds in cells])


def verdict_columns(verdict: Verdict) -> dict[str, object]:
    """Return the columns that ``summary.csv`` has for a verdict."""
    return {"p_value": verdict.p_value, "above_chance": verdict.above_chance, "test": verdict.test}


def verdict_note(verdicts: Sequence[Verdict]) -> str:
    """Count a table's verdicts, and name their tests or the first obstacle."""
    counts = Counter(verdict.label for verdict in verdicts)
    note = capitalised("; ".join(f"{label}: {counted(n, 'cell')}" for label, n in counts.items()))
    if not (tests := list(dict.fromkeys(verdict.test for verdict in verdicts if verdict.test))):
        return f"{note} ({verdicts[0].obstacle.rstrip('.')})."
    holm = ", with Holm's correction" * (max(verdict.compared for verdict in verdicts) > 1)
    others = " and others" * (len(tests) > 1)
    return f"{note} (balanced accuracy, {tests[0]}{others}{holm})."
