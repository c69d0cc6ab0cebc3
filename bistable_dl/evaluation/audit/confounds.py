"""The control for columns of the trial table that go with the class, such as reaction time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.hashing import digest
from bistable_dl._viz.text import spoken
from bistable_dl.evaluation.audit.bench import NOTABLE, Bench, has_effect
from bistable_dl.evaluation.audit.findings import Finding, NotApplicableError, Status
from bistable_dl.evaluation.audit.variants import TableForest, with_values
from bistable_dl.studies.pipeline.labels import find_column
from bistable_dl.trials import TEXT_COLUMNS

CONTROL = "table_confounds"
_BOOKKEEPING = {*TEXT_COLUMNS, "onset", "event", "sample", "log_row", "press", "shift", "block"}
_BOOKKEEPING = _BOOKKEEPING - {"condition"} | {"span", "reach", "path_label"}
_BEHAVIOUR = re.compile(r"hand|finger|contrast|(^|_)rt($|_)|(reaction|response).?time", re.I)
_MOST_LEVELS, _STRATUM, _FEWEST_MATCHED = 12, 6, 0.1
_SEVERITY = (Status.OK, Status.CAUTION, Status.WARNING)


def _numbers(column: pd.Series) -> pd.Series | None:
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    return numbers.where(np.isfinite(numbers)) if 2 * numbers.count() > column.count() else None


def _values(column: pd.Series) -> NDArray[np.float64]:
    """Return numbers as they are and text as codes. A missing value is lower than any other."""
    if (numbers := _numbers(column)) is None:
        return pd.factorize(column.astype(object).map(str))[0].astype(float)
    return numbers.rank(method="dense").fillna(0).to_numpy(dtype=float)


def _is_graded(column: pd.Series) -> bool:
    return _numbers(column) is not None and column.nunique() > _MOST_LEVELS


def _columns(table: pd.DataFrame, named: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the columns to try, and those taken to be the class by another name."""
    if named:
        return [find_column(table, name, "confounds") for name in named], []
    tried: list[str] = []
    aliases: list[str] = []
    for name, column in table.drop(columns=_BOOKKEEPING, errors="ignore").items():
        levels, graded = column.nunique(dropna=False), _is_graded(column)
        if levels > 1 and (graded or levels <= len(table) / 4):
            pure = table["label"].groupby(_values(column)).nunique().max() == 1
            alias = pure and not graded and not _BEHAVIOUR.search(str(name))
            (aliases if alias else tried).append(str(name))
    return tried, aliases


def matched(table: pd.DataFrame, name: str, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Mark trials such that, for each subject and value of a column, classes are equally many."""
    strata, subjects = pd.Series(_values(table[name])), table["subject"]
    if _is_graded(table[name]):
        strata = (strata.groupby(subjects).rank(method="min") - 1) // _STRATUM
    order = rng.permutation(len(table))
    cells = pd.DataFrame({"subject": subjects, "stratum": strata, "label": table["label"]}).iloc[
        order
    ]
    counts = cells.value_counts().unstack("label", fill_value=0).min(axis=1)
    wanted = counts.reindex(pd.MultiIndex.from_frame(cells[["subject", "stratum"]])).to_numpy()
    kept = np.zeros(len(table), dtype=bool)
    kept[order] = cells.groupby(list(cells)).cumcount().to_numpy() < wanted
    return kept


def _column(bench: Bench, name: str) -> Finding | None:
    """Return what is left when a column is held level, or ``None`` if it tells no class."""
    table = bench.trials.table
    values = with_values(bench.trials, _values(table[name])[:, None])
    alone = bench.cross_validate(f"{CONTROL}-{digest(name)[:10]}", values, TableForest()).score()
    if not has_effect(alone) and alone.margin < 2 * NOTABLE:
        return None
    said = f"The column {name} alone scores {alone.judged}."
    kept = matched(table, name, bench.rng("matching", name))[bench.as_given.rows["row"]]
    if kept.mean() < _FEWEST_MATCHED:
        said += (
            " Too few trials of different classes share its values, so this study cannot tell "
            f"the class from {name}."
        )
        status = Status.WARNING if has_effect(bench.baseline) else Status.CAUTION
        return alone.finding(CONTROL, status, said)
    return bench.should_remain(
        CONTROL,
        bench.as_given.score(kept),
        f"{said} On the {100 * kept.mean():.0f} % of trials that are matched for it, the "
        "baseline's decoders score",
        f"They may be decoding {name}, not the class.",
    )


def table_confounds(bench: Bench) -> Finding:
    tried, aliases = _columns(bench.trials.table, bench.confounds)
    aside = (
        f" Taken to be the class by another name: {spoken(aliases)}; --confounds can name such "
        "a column."
    ) * bool(aliases)
    if not tried:
        raise NotApplicableError(f"The trial table has no further column that varies.{aside}")
    found = {name: _column(bench, name) for name in tried}
    findings = sorted(filter(None, found.values()), key=lambda f: -_SEVERITY.index(f.status))
    sentences = [finding.explanation for finding in findings]
    if quiet := [name for name, finding in found.items() if finding is None]:
        sentences.append(f"Not shown to predict the class: {spoken(quiet)}.")
    worst = findings[0] if findings else Finding(CONTROL, Status.OK, "")
    return replace(worst, explanation=" ".join(sentences) + aside)
