"""The trial table: ids, selection by column, conditions, and its form in the cache."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, listing
from bistable_dl.io.events.names import spelling
from bistable_dl.io.recording import Source
from bistable_dl.studies.pipeline.labels import find_column
from bistable_dl.studies.pipeline.spans import SPAN
from bistable_dl.studies.settings import as_list

EXCLUDED = "excluded by data.where"

Columns = dict[str, list[Any]]


def trial_table(source: Source, plan: pd.DataFrame) -> pd.DataFrame:
    """Give planned trials their ids: the recording's name, and their event's number in it.

    An id therefore depends on no setting, and on no other trial being kept.
    """
    ids = plan["trial"] if "trial" in plan else plan.index + 1
    groups = plan.get("group", ids)
    if SPAN in plan:
        groups = plan[SPAN]
        plan = plan.drop(columns=SPAN).assign(span=[f"{source.name}:{span}" for span in groups])
    table = plan.assign(
        trial=[f"{source.name}:{trial}" for trial in ids],
        group=[f"{source.name}:{group}" for group in groups],
        subject=source.subject,
        session=source.session,
        run=source.run,
        recording=source.name,
    )
    return table.reset_index(drop=True)


def to_columns(table: pd.DataFrame) -> Columns:
    """Return plain lists for JSON, with ``None`` where a value is missing."""
    return {
        str(name): [None if gap else x for x, gap in zip(c.tolist(), c.isna(), strict=True)]
        for name, c in table.items()
    }


def from_columns(parts: Sequence[Columns]) -> pd.DataFrame:
    """Stack tables. Columns meet by name whatever its case, and are empty where a part has none."""
    names: dict[str, str] = {}
    joined: Columns = {}
    length = 0
    for part in parts:
        for name, values in part.items():
            known = names.setdefault(spelling(name), name)
            column = joined.setdefault(name if known in part else known, [])
            column += [None] * (length - len(column)) + values
        length += len(next(iter(part.values()), []))
    return pd.DataFrame(
        {
            name: [np.nan if x is None else x for x in values] + [np.nan] * (length - len(values))
            for name, values in joined.items()
        }
    )


def reasons_text(table: pd.DataFrame) -> str:
    """Return how many trials were dropped for each reason."""
    counts = table["reason"][table["reason"] != ""].value_counts()
    return "; ".join(f"{count} dropped for {reason!r}" for reason, count in counts.items())


def apply_where(table: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """Drop the trials whose columns do not have the values, or lie in the ranges, asked for."""
    for name, wanted in where.items():
        column = table[find_column(table, name, "data.where")]
        if isinstance(wanted, Mapping):
            numbers = pd.to_numeric(column, errors="coerce")
            passing = numbers.between(wanted.get("min", -np.inf), wanted.get("max", np.inf))
        else:
            passing = column.map(spelling).isin([spelling(value) for value in as_list(wanted)])
        kept = table["reason"] == ""
        if kept.any() and not (passing & kept).any():
            raise InputError(
                f"No trial has {name}={wanted}, which data.where asks for. Its values are "
                f"{listing(column[kept].dropna().unique())}."
            )
        table = table.assign(reason=table["reason"].where(passing | ~kept, EXCLUDED))
    return table


def with_condition(table: pd.DataFrame, condition: Any, defaults: Sequence[str]) -> pd.DataFrame:
    """Join the named columns into ``condition``; else keep a log's own, else use the defaults."""
    columns = [find_column(table, name, "data.condition") for name in as_list(condition)]
    if not columns:
        columns = ["condition"] if "condition" in table else [c for c in defaults if c in table]
    texts = [[_text(value) for value in table[column]] for column in columns]
    joined = ["_".join(filter(None, parts)) for parts in zip(*texts, strict=True)]
    return table.assign(condition=joined if columns else "")


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    return f"{value:.12g}" if isinstance(value, float) else str(value)
