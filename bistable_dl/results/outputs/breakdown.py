"""Scores of runs, divided by config keys and prediction columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import plain
from bistable_dl._viz.text import MISSING, setting
from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import seeds_to_score
from bistable_dl.results.comparison.leaderboards import distinct_runs, grouped
from bistable_dl.results.outputs.mse_rule import rule_columns
from bistable_dl.results.outputs.verdicts import Seeds
from bistable_dl.results.run import Run
from bistable_dl.results.scores import chance_threshold, mean_interval, score_by
from bistable_dl.stats import effective_count
from bistable_dl.trials import natural_key


@dataclass(frozen=True, eq=False)
class _Part:
    """One run's share of a cell: a row of scores for each subject, or one for all."""

    keys: dict[str, Any]
    run: Run
    scores: list[dict[str, Any]]
    rows: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Cell:
    """The scores at one combination of keys, from runs that differ only in their seed."""

    keys: dict[str, Any]
    runs: list[Run]
    scores: list[dict[str, Any]]
    n_seeds: int
    seeds: Seeds

    def at(self, keys: Sequence[str]) -> tuple[Any, ...]:
        return tuple(self.keys[key] for key in keys)

    @cached_property
    def _subjects(self) -> list[list[dict[str, Any]]]:
        return grouped(self.scores, lambda row: row.get("subject"))

    def _values(self, column: str) -> list[float]:
        """One value for each subject that has one, averaged over seeds."""
        seeds = ([r[column] for r in rows if np.isfinite(r[column])] for rows in self._subjects)
        return [float(np.mean(values)) for values in seeds if values]

    def mean(self, metric: str) -> float:
        if metric == "chance_threshold":
            n = effective_count(self._values("trials"))
            return chance_threshold(n, len(self.runs[0].classes))
        return float(np.mean(values)) if (values := self._values(metric)) else np.nan

    def interval(self, metric: str) -> tuple[float, float, float]:
        """Return the mean and its interval over subjects."""
        if metric == "chance_threshold":
            return self.mean(metric), np.nan, np.nan
        return mean_interval(self._values(metric))

    def chosen(self, key: str) -> str:
        """Return the value that a nested search chose most often in this cell's folds."""
        folds = {fold for row in self.scores for fold in row["folds"]}
        votes = Counter(
            setting(chosen[key])
            for run in self.runs
            for fold in run.folds
            if (run, fold.index) in folds
            and key in (chosen := fold.details.get("search", {}).get("chosen", {}))
        )
        return max(sorted(votes, key=natural_key), key=votes.__getitem__, default="")

    @property
    def n_trials(self) -> int:
        return round(sum(self._values("trials")))

    @property
    def n_subjects(self) -> int:
        return round(sum(self._values("subjects")))


def _config_value(run: Run, key: str) -> Any:
    try:
        return naming.lookup(run.config, key)
    except KeyError:
        return MISSING


def _check_keys(runs: Sequence[Run], keys: Sequence[str]) -> None:
    for key in keys:
        if all(key not in run.predictions and _config_value(run, key) == MISSING for run in runs):
            columns = list(runs[0].predictions)
            known = [*columns, *naming.flatten(runs[0].config)]
            raise InputError(
                f"A table asks for {key!r}, which is neither a config key nor a column of the "
                f"predictions.{suggestion(key, known)} The columns are: {listing(columns, 30)}."
            )


def _matches(value: Any, wanted: Any) -> bool:
    choices = [wanted, *wanted] if isinstance(wanted, list | tuple) else [wanted]
    return setting(value) in map(setting, choices)


def _parts(
    run: Run, keys: Sequence[str], where: Mapping[str, Any], pooled: bool, with_rule: bool
) -> list[_Part]:
    rows = run.predictions
    for key, wanted in where.items():
        if key in rows:
            rows = rows[rows[key].isin([v for v in rows[key].unique() if _matches(v, wanted)])]
        elif not _matches(_config_value(run, key), wanted):
            return []
    if rows.empty:
        return []
    columns = [key for key in keys if key in rows]
    by = list(dict.fromkeys(columns + ([] if pooled else ["subject"])))
    if not by:
        rows, by = rows.assign(everything=0), ["everything"]
    counts = rows.groupby(by, sort=False, dropna=False)
    scores = score_by(rows, run.classes, by).assign(
        trials=counts["trial"].nunique().to_numpy(),
        subjects=counts["subject"].nunique().to_numpy(),
        folds=[{(run, fold) for fold in folds} for folds in counts["fold"].unique()],
    )
    if with_rule:
        passing = rule_columns(run).loc[rows.index].groupby(counts.ngroup()).mean()
        scores[list(passing)] = passing.to_numpy()
    scores["number"] = range(len(scores))
    fixed = {key: _config_value(run, key) for key in keys if key not in columns}

    def place(row: dict[str, Any]) -> dict[str, Any]:
        own = {key: None if pd.isna(row[key]) else plain(row[key]) for key in columns}
        return {key: (fixed | own)[key] for key in keys}

    cells = grouped(scores.to_dict("records"), lambda row: setting(place(row)))
    numbers = counts.ngroup()
    return [
        _Part(place(cell[0]), run, cell, rows[numbers.isin([row["number"] for row in cell])])
        for cell in cells
    ]


def _keys_to_add(cells: list[list[_Part]]) -> list[str]:
    """Find config keys that differ within a cell, so that only seeds are ever averaged."""
    added: dict[str, None] = {}
    for parts in cells:
        setups = grouped((part.run for part in parts), lambda run: run.record["setup_digest"])
        if len(setups) > 1:
            differences = naming.differences([naming.flatten(runs[0].config) for runs in setups])
            added |= dict.fromkeys(key.removesuffix(".id") for own in differences for key in own)
            if len(set(map(setting, differences))) < len(setups):
                added["setup"] = None  # the same settings, on files that have changed
    return list(added)


def score_cells(
    runs: Sequence[Run],
    keys: Sequence[str],
    where: Mapping[str, Any],
    pooled: bool,
    with_rule: bool = False,
) -> tuple[list[Cell], list[str]]:
    """Score each combination of the keys. Also returns the keys that had to be added to them."""
    runs = distinct_runs(runs)
    if not any(len(run.predictions) for run in runs):
        raise InputError("There is no finished fold to make a table of.")
    _check_keys(runs, [*keys, *where])
    parts = [part for run in runs for part in _parts(run, keys, where, pooled, with_rule)]
    if not parts:
        raise InputError(f"No prediction matches a table's where={setting(where)}.")
    added = _keys_to_add(grouped(parts, lambda part: setting(part.keys)))
    for part in parts:
        part.keys.update({key: _config_value(part.run, key) for key in added})
        if "setup" in added:
            part.keys["setup"] = "#" + part.run.record["setup_digest"][:6]
    seeds = {
        same[0].record["setup_digest"]: same
        for same in grouped(runs, lambda run: run.record["setup_digest"])
    }
    cells = []
    for same in grouped(parts, lambda part: setting(part.keys)):
        used = seeds_to_score([part.run for part in same])
        scores = [row for part in same if part.run in used for row in part.scores]
        # A seed that never reached this cell still makes it incomplete.
        behind = used if "seed" in keys else seeds[same[0].run.record["setup_digest"]]
        rows = [(part.run, part.rows) for part in same if part.run in used]
        cells.append(Cell(same[0].keys, behind, scores, len(used), rows))
    return cells, added
