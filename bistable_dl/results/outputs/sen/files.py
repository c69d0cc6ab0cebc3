"""What the outputs of the Sen experiments share: naming their runs, and writing their files."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.csvfile import write_csv
from bistable_dl._viz.chart import Chart
from bistable_dl._viz.text import capitalised
from bistable_dl._viz.text_table import Table
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import mark_columns
from bistable_dl.results.run import Run

TOGETHER = "all together"


def split_by(run: Run) -> str | None:
    """Return the column within whose values the run was cross-validated, if any."""
    column: str | None = run.config["protocol"].get("within")
    return column


def decoder_names(runs: Sequence[Run], shown: Sequence[str] = ()) -> list[str]:
    """Name each run by its model, and by any differing key that is not ``shown`` elsewhere."""
    aside = {"protocol.within", *shown}
    settings = (naming.flatten(run.config) for run in runs)
    return naming.names([{k: v for k, v in own.items() if k not in aside} for own in settings])


def write_files(
    stem: Path, rows: pd.DataFrame, marks: Sequence[str], table: Table, *charts: Chart
) -> list[Path]:
    """Write ``stem`` as .csv, .tex and .txt, and each chart by its own name as .svg and .png."""
    note = " ".join([table.note, *(f"{capitalised(mark)}." for mark in marks)])
    table = dataclasses.replace(table, note=note.strip())
    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in ("csv", "tex", "txt")]
    write_csv(rows.assign(**mark_columns(marks)), paths[0])
    write_text(paths[1], table.to_latex())
    write_text(paths[2], table.to_text() + "\n")
    return paths + [
        chart.save(stem.with_name(f"{chart.name}.{kind}"))
        for chart in charts
        for kind in ("svg", "png")
    ]
