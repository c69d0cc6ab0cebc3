"""``AccuracyTable``: an experiment's scores, laid out by config keys and prediction columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.csvfile import write_csv
from bistable_dl._viz import drawing
from bistable_dl._viz.chart import Chart
from bistable_dl._viz.text import (
    MISSING,
    capitalised,
    metric_name,
    percent,
    printable,
    setting,
    spoken,
)
from bistable_dl._viz.text_table import Table
from bistable_dl.errors import InputError, check_choice
from bistable_dl.results.claims.verdict import Verdict
from bistable_dl.results.comparison.entry import INCOMPLETE, mark_columns, run_marks
from bistable_dl.results.outputs import mse_rule
from bistable_dl.results.outputs.breakdown import Cell, score_cells
from bistable_dl.results.outputs.verdicts import cell_verdicts, verdict_columns, verdict_note
from bistable_dl.results.run import Run
from bistable_dl.results.scores import METRICS
from bistable_dl.trials import Trials, natural_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Level = tuple[Any, ...]


def _listed(value: Sequence[str] | str) -> list[str]:
    return [value] if isinstance(value, str) else list(value)


def _order(value: Any) -> tuple[Any, ...]:
    """Sort null first, then numbers, lists and text, each in its natural order."""
    if value is None:
        return (0,)
    if drawing.is_number(value):
        return (1, value)
    if isinstance(value, list | tuple):
        return (2, [_order(item) for item in value])
    return (3, natural_key(setting(value)))


def _name(metric: str) -> str:
    return mse_rule.NAMES.get(metric) or metric_name(metric)


def _label(level: Level) -> str:
    return ", ".join(map(setting, level))


@dataclass(frozen=True)
class _Grid:
    """Cells with the keys of their rows and columns."""

    cells: list[Cell]
    row_keys: list[str]
    column_keys: list[str]

    @cached_property
    def verdicts(self) -> dict[Cell, Verdict]:
        return dict(zip(self.cells, cell_verdicts([c.seeds for c in self.cells]), strict=True))

    def levels(self, keys: Sequence[str]) -> list[Level]:
        found = {_label(level): level for level in (cell.at(keys) for cell in self.cells)}
        return sorted(found.values(), key=_order)

    def matrix(self) -> list[list[Cell | None]]:
        places = {
            (_label(cell.at(self.row_keys)), _label(cell.at(self.column_keys))): cell
            for cell in self.cells
        }
        columns = [_label(level) for level in self.levels(self.column_keys)]
        return [
            [places.get((_label(row), column)) for column in columns]
            for row in self.levels(self.row_keys)
        ]


@dataclass(frozen=True, kw_only=True)
class AccuracyTable:
    """A table of scores, with a figure if ``plot`` is ``line``, ``bar`` or ``heatmap``.

    Parameters
    ----------
    rows, columns
        Config keys (``model``, ``data.band``, ``model.hidden.0``) or columns of the predictions
        (``subject``, ``label``, ``source``). Seeds are averaged; any other key that differs
        between runs of one cell is added to the columns. A plot's x axis is ``rows``.
    metric
        One or several of the scores, or ``chance_threshold``. The first is plotted. ``mse_rule``
        scores as Kurkin et al. do, and ``mse_rule_random`` is what that earns on random labels.
    plot
        ``line``, ``bar``, ``heatmap``, or ``None`` for no figure.
    title
        Stands above the table and the figure. Default: made from the metric and the keys.
    pooled
        Score a cell's trials all together, in place of averaging its subjects' scores.
    where
        Key -> value or list of values; only matching runs and predictions are used.
    chosen
        A key of a nested search. The value that it chose most often stands beside each score.
    """

    rows: Sequence[str] | str = ()
    columns: Sequence[str] | str = ()
    metric: Sequence[str] | str = "accuracy"
    plot: str | None = None
    title: str = ""
    pooled: bool = False
    where: Mapping[str, Any] | None = None
    chosen: str | None = None

    def __post_init__(self) -> None:
        for name in ("rows", "columns", "metric"):
            value = getattr(self, name)
            if not isinstance(value, Sequence) or not all(isinstance(k, str) for k in value):
                raise InputError(f"A table's {name}={value!r} must be a name or a list of names.")
        for metric in _listed(self.metric) or [""]:
            check_choice("metric", metric, (*METRICS, "chance_threshold", *mse_rule.NAMES))
        check_choice("plot", self.plot, ("line", "bar", "heatmap", None))
        check_choice("pooled", self.pooled, (True, False))
        keys = _listed(self.rows) + _listed(self.columns)
        if len(set(keys)) < len(keys):
            raise InputError(f"A table's rows and columns name a key twice: {', '.join(keys)}.")
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"A table's where={self.where!r} must map keys to values.")

    def write(
        self,
        runs: Sequence[Run],
        stem: Path,
        load_trials: Callable[[Run], Trials] | None = None,
    ) -> list[Path]:
        """Write ``stem`` as .csv (a row per cell), .tex and .txt, and any plot as .svg and .png."""
        grid = self._grid(runs)
        paths = [stem.with_name(f"{stem.name}.{kind}") for kind in ("csv", "tex", "txt")]
        table = self._table(grid)
        write_csv(self._frame(grid), paths[0])
        write_text(paths[1], table.to_latex())
        write_text(paths[2], table.to_text() + "\n")
        if self.plot:
            chart = self._chart(grid, stem.name)
            paths += [chart.save(stem.with_name(f"{stem.name}.{kind}")) for kind in ("svg", "png")]
        return paths

    def frame(self, runs: Sequence[Run]) -> pd.DataFrame:
        """Return the CSV's table. ``ci_low`` and ``ci_high`` belong to the first metric."""
        return self._frame(self._grid(runs))

    def chart(self, runs: Sequence[Run], name: str) -> Chart:
        return self._chart(self._grid(runs), name)

    @property
    def _with_rule(self) -> bool:
        return bool(mse_rule.NAMES.keys() & _listed(self.metric))

    def _grid(self, runs: Sequence[Run]) -> _Grid:
        rows, columns = _listed(self.rows), _listed(self.columns)
        cells, added = score_cells(
            runs, rows + columns, self.where or {}, self.pooled, self._with_rule
        )
        return _Grid(cells, rows, columns + added)

    def _frame(self, grid: _Grid) -> pd.DataFrame:
        metrics = _listed(self.metric)
        return pd.DataFrame(
            {key: v if drawing.is_number(v) else setting(v) for key, v in cell.keys.items()}
            | {metric: cell.mean(metric) for metric in metrics}
            | dict(zip(("ci_low", "ci_high"), cell.interval(metrics[0])[1:], strict=True))
            | {"chance_threshold": cell.mean("chance_threshold"), "n": cell.n_trials}
            | {"subjects": cell.n_subjects, "seeds": cell.n_seeds}
            | ({f"chosen {self.chosen}": cell.chosen(self.chosen)} if self.chosen else {})
            | verdict_columns(grid.verdicts[cell])
            | mark_columns(run_marks(cell.runs))
            for row in grid.matrix()
            for cell in row
            if cell
        )

    def _title(self, grid: _Grid) -> str:
        keys = grid.row_keys + grid.column_keys
        name = capitalised(_name(_listed(self.metric)[0]))
        return self.title or (f"{name} by {spoken(keys)}" if keys else name)

    def _table(self, grid: _Grid) -> Table:
        metrics = _listed(self.metric)
        header = [
            " ".join([_label(level), _name(metric) * (len(metrics) > 1 or not level)]).strip()
            for level in grid.levels(grid.column_keys)
            for metric in metrics
        ]

        def shown(cell: Cell | None, metric: str) -> str:
            if cell is None:
                return MISSING
            score = percent(cell.mean(metric)) + "*" * (INCOMPLETE in run_marks(cell.runs))
            chosen = cell.chosen(self.chosen) if self.chosen and metric == metrics[0] else ""
            return f"{score} ({chosen})" if chosen else score

        rows = [
            [*map(setting, level), *(shown(cell, metric) for cell in cells for metric in metrics)]
            for level, cells in zip(grid.levels(grid.row_keys), grid.matrix(), strict=True)
        ]
        how = "of all trials together" if self.pooled else "averaged over subjects"
        note = [f"{capitalised(spoken(map(_name, metrics)))} in %, {how}."]
        if grid.column_keys:
            note.append(f"Columns: {', '.join(grid.column_keys)}.")
        if self.chosen:
            note.append(f"In brackets: the {self.chosen} that the search chose most often.")
        if self._with_rule:
            note.append(mse_rule.rule_note([run for cell in grid.cells for run in cell.runs]))
        if "label" not in grid.row_keys + grid.column_keys:
            note.append(verdict_note(list(grid.verdicts.values())))
        for mark in _marks(grid):
            note.append("* Incomplete." if mark == INCOMPLETE else f"{capitalised(mark)}.")
        return Table(
            title=self._title(grid),
            header=grid.row_keys + header,
            rows=rows,
            labels=len(grid.row_keys),
            note=" ".join(note),
        )

    def _chart(self, grid: _Grid, name: str) -> Chart:
        if not grid.row_keys and self.plot != "heatmap":
            grid = _Grid(grid.cells, grid.column_keys, [])
        metric = _listed(self.metric)[0]
        levels = grid.levels(grid.row_keys)
        rows = [_label(level) for level in levels]
        columns = [_label(level) for level in grid.levels(grid.column_keys)]
        row_title, column_title = ", ".join(grid.row_keys), ", ".join(grid.column_keys)
        scores = np.array(
            [[c.interval(metric) if c else [np.nan] * 3 for c in row] for row in grid.matrix()]
        )
        counts = {len(run.classes) for cell in grid.cells for run in cell.runs}
        chance = 1 / counts.pop() if len(counts) == 1 and metric != "specificity" else None
        chance = 0.5 if metric == "roc_auc" else None if metric in mse_rule.NAMES else chance

        def draw_matrix(figure: Figure) -> None:
            shares = pd.DataFrame(scores[..., 0], rows, columns)
            shares = shares.rename_axis(index=row_title, columns=column_title)
            image = drawing.heat_map(figure.subplots(), shares, chance, width)
            figure.colorbar(image, label=drawing.score_label(metric), shrink=0.8, aspect=25)

        def draw_series(figure: Figure) -> None:
            axes = figure.subplots()
            series = [drawing.Series(column, scores[:, k]) for k, column in enumerate(columns)]
            if self.plot == "bar":
                handles = drawing.bars(axes, rows, series, width - 0.8)
            else:
                positions = [level[0] for level in levels] if len(grid.row_keys) == 1 else rows
                handles = drawing.curves(axes, positions, series)
            drawing.chance_line(axes, chance or np.nan)
            axes.set(xlabel=printable(row_title), ylabel=drawing.score_label(metric))
            if grid.column_keys:
                drawing.legend(figure, handles, columns, column_title)

        if self.plot == "heatmap":
            width = float(np.clip(0.3 * len(columns) + 1, 2.6, 9))
            margin = 1.4 + 0.07 * min(max(map(len, rows)), 32)
            size = (width + margin, float(np.clip(0.24 * len(rows) + 1.7, 3, 10)))
        else:
            crowd = 0.16 * scores[..., 0].size if self.plot == "bar" else 0
            width = float(np.clip(crowd + 1, 4.8, 11))
            legend = drawing.legend_width([*columns, column_title]) if grid.column_keys else 0
            size = (width + legend, 3.5)
        return Chart(
            name=name,
            title=self._title(grid),
            draw=draw_matrix if self.plot == "heatmap" else draw_series,
            size=size,
            marks=_marks(grid),
        )


def _marks(grid: _Grid) -> list[str]:
    return run_marks([run for cell in grid.cells for run in cell.runs])
