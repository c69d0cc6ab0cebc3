"""What a W&B run holds: its name, config, curves, tables and summary."""

import math
from typing import Any

import pandas as pd

from bistable_dl._cache.hashing import plain
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import Entry
from bistable_dl.results.curves import fold_curves, mean_curve
from bistable_dl.results.metrics import Row, finite
from bistable_dl.results.run import Run
from bistable_dl.results.tracking.base import by_step

_MOST_ROWS = 10_000
_MOST_STEPS = 500  # as many as W&B draws of a line


def name(run: Run, label: str) -> str:
    record = run.record
    said = ("model=", "data=", "protocol=", "seed=", "protocol.fold=")
    words = [word for word in label.split() if not word.startswith(said)]
    data = f"{record['data']} (simulated)" if run.simulated else record["data"]
    parts = [record["model"], *words, "on", data, record["protocol"], f"seed={record['seed']}"]
    return " ".join(parts)[:117] + " #" + record["setup_digest"][:6]


def config(run: Run, dotted: bool) -> dict[str, Any]:
    """An agent locks its own keys, such as ``optimizer.lr``, so its runs' are ``dotted``."""
    settings = naming.flatten(run.config)
    if dotted:
        return {**settings, "seed": run.record["seed"]}
    nested: dict[str, Any] = {"seed": run.record["seed"]}
    for key, value in settings.items():
        group, _, rest = key.partition(".")
        nested.setdefault(group, {})[rest] = value
    return nested


def live_rows(taken: dict[int, list[Row]]) -> list[Row]:
    """Return history rows. A long backlog is thinned, since each row costs a call."""
    rows = by_step(taken)
    steps: dict[str, list[int]] = {}
    for step, row in rows.items():
        for key in row:
            steps.setdefault(key, []).append(step)
    kept: set[int] = set()
    for own in steps.values():
        kept.update(own[:: math.ceil(len(own) / _MOST_STEPS)], own[-1:])
    return [{**rows[step], "step": step} for step in sorted(kept)]


def mean_rows(run: Run) -> list[Row]:
    """Return the mean curves. History can only be appended to, so they wait for every fold."""
    if not run.complete:
        return []
    rows = mean_curve(fold_curves(run)).add_prefix("curves/").to_dict("records")
    return [finite(row) for row in rows]


def tables(run: Run) -> dict[str, Any]:
    entry, curves = Entry(run.name, (run,)), fold_curves(run)
    confusion = entry.confusion.stack().reset_index()
    confusion.columns = ["Actual", "Predicted", "nPredictions"]
    frames = {
        "subjects": entry.subjects.reset_index(),
        "folds": run.scores,
        "confusion_matrix": confusion,
    }
    if len(curves):
        frames["fold_curves"] = curves.iloc[:: math.ceil(len(curves) / _MOST_ROWS)]
    return {title: _table(frame) for title, frame in frames.items()}


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    cells = frame.astype(object).where(frame.notna(), None)
    return {"columns": list(frame.columns), "data": plain(cells.to_numpy())}
