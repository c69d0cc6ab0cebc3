"""The figures of a leaderboard."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bistable_dl._viz import drawing
from bistable_dl._viz.chart import COLOURS, MUTED, Chart, look
from bistable_dl._viz.text import capitalised, metric_name, printable, setting, shortened
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.leaderboards import Board, Entry, grouped, run_marks
from bistable_dl.results.curves import fold_curves, mean_curve
from bistable_dl.results.outputs.accuracy_table import AccuracyTable
from bistable_dl.results.outputs.breakdown import score_cells
from bistable_dl.trials import natural_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SERIES = len(COLOURS)


def _marks(entries: Sequence[Entry]) -> list[str]:
    return run_marks([run for entry in entries for run in entry.runs])


def _chance(board: Board) -> float:
    return 0.5 if board.metric == "roc_auc" else 1 / len(board.record["classes"])


def _best(board: Board, most: int = MOST_SERIES) -> tuple[list[Entry], str]:
    cut = f" The best {most} of {len(board.scored)} configurations are shown."
    return board.scored[:most], cut if len(board.scored) > most else ""


def subject_chart(board: Board) -> Chart:
    entries, cut = _best(board)
    scores = pd.DataFrame({k: entry.subjects[board.metric] for k, entry in enumerate(entries)})
    scores = 100 * scores.loc[sorted(scores.index, key=natural_key)]
    limits = pd.concat([entry.subjects["chance_threshold"] for entry in entries], axis=1)
    limits = 100 * limits.max(axis=1).reindex(scores.index)
    names = [entry.name for entry in entries]
    has_limits = board.metric == "accuracy"
    width = 7.8 if len(entries) > 1 or len(scores) > 20 else 4.4

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        x = np.arange(len(scores))
        spread = np.linspace(-0.24, 0.24, len(entries)) if len(entries) > 1 else [0]
        size = 5 if scores.size < 200 else 3
        handles: list[Any] = [
            axes.plot(x + spread[k], scores[k], linestyle="", markersize=size, **look(k))[0]
            for k in scores
        ]
        if has_limits:
            axes.hlines(limits, x - 0.4, x + 0.4, color=MUTED, linewidth=1, zorder=1)
        if len(entries) > 1:
            for odd in x[1::2]:
                axes.axvspan(odd - 0.5, odd + 0.5, color="#f4f6f8", linewidth=0, zorder=0)
            drawing.legend(figure, handles, names)
        drawing.chance_line(axes, _chance(board))
        drawing.name_ticks(axes, list(scores.index), width - 0.7)
        axes.set(xlabel="Subject", ylabel=drawing.score_label(board.metric))
        axes.set_xlim(-0.5, len(scores) - 0.5)
        axes.grid(axis="y")

    limit = " A grey bar is that subject's chance threshold." * has_limits
    return Chart(
        name="subjects",
        title=f"{capitalised(metric_name(board.metric))} of each subject",
        draw=draw,
        size=(width + (drawing.legend_width(names) if len(entries) > 1 else 0.4), 3.2),
        caption=f"The dotted line is chance.{limit}{cut}",
        marks=_marks(entries),
    )


def time_chart(board: Board) -> Chart:
    # A large sweep has too many configurations to name, so those are coloured by model.
    few = len(board.scored) <= MOST_SERIES
    series = grouped(board.scored, lambda entry: entry.name if few else entry.record["model"])
    names = [alike[0].name if few else alike[0].record["model"] for alike in series]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        handles = []
        for number, alike in enumerate(series):
            x = [max(entry.fit_seconds, 1e-3) for entry in alike]
            mean, low, high = 100 * np.array([entry.score for entry in alike]).T
            axes.vlines(x, low, high, color=look(number)["color"], alpha=0.5, linewidth=1.3)
            handles += axes.plot(x, mean, linestyle="", markersize=6.5, **look(number))
        axes.margins(x=0.12)
        drawing.log_axis(axes)
        drawing.chance_line(axes, _chance(board))
        axes.set(xlabel="Seconds to fit one fold", ylabel=drawing.score_label(board.metric))
        axes.grid()
        drawing.legend(figure, handles, names)

    return Chart(
        name="time",
        title=f"{capitalised(metric_name(board.metric))} against training time",
        draw=draw,
        size=(3.9 + drawing.legend_width(names), 3.4),
        caption="Bars are 95 % intervals. Times are wall-clock, wherever each fold ran.",
        marks=_marks(board.scored),
    )


def confusion_chart(board: Board) -> Chart:
    n_classes = len(board.record["classes"])
    entries, cut = _best(board, 6 if n_classes <= 3 else 4)
    columns = min(len(entries), 3 if n_classes <= 3 and len(entries) != 4 else 2)
    rows = math.ceil(len(entries) / columns)
    side = 2.5 if len(entries) == 1 else 1.4
    side = max(side, min(0.4 * n_classes, 4.5))
    margin = 0.5 + 0.07 * min(max(map(len, board.record["classes"])), 32)

    def draw(figure: Figure) -> None:
        for place, entry in enumerate(entries):
            axes = figure.add_subplot(rows, columns, place + 1)
            totals = entry.confusion.sum(axis=1)
            shares = entry.confusion.div(totals.where(totals > 0), axis=0)
            drawing.heat_map(
                axes, shares.rename_axis(index="True", columns="Predicted"), None, side
            )
            if len(entries) > 1:
                axes.set_title("\n".join(shortened(w, 22) for w in entry.name.split(" ", 2)))
            if place % columns:
                axes.set(yticks=[], ylabel="")
            if place + columns < len(entries):
                axes.set(xticks=[], xlabel="")

    heading = 0.15 * max(min(len(entry.name.split()), 3) for entry in entries) * (len(entries) > 1)
    return Chart(
        name="confusion",
        title="Confusion matri" + ("x" if len(entries) == 1 else "ces"),
        draw=draw,
        size=(columns * (side + 0.1) + margin, max(3.2, rows * (0.75 * side + heading) + 1.1)),
        caption=f"Percentages of each true class.{cut}",
        marks=_marks(entries),
    )


def transfer_charts(board: Board) -> Iterator[Chart]:
    for rank, entry in enumerate(board.scored[:6], 1):
        tested = {"source": "subject", "train_condition": entry.settings.get("protocol.column")}
        for tag in set(entry.record["tags"]) & set(tested):
            table = AccuracyTable(
                rows=tag,
                columns=tested[tag] or "condition",
                metric=board.metric,
                plot="heatmap",
                title=f"{shortened(entry.name)}: trained on a row, tested on a column",
            )
            yield table.chart(entry.runs, f"transfer-{rank}")


def _curve_chart(
    board: Board,
    name: str,
    title: str,
    axis: str,
    lines: dict[str, dict[Any, tuple[float, float, float]]],
    entries: Sequence[Entry],
) -> Chart:
    positions = sorted({x for line in lines.values() for x in line})
    absent = (np.nan,) * 3
    series = [
        drawing.Series(label, np.array([line.get(x, absent) for x in positions]))
        for label, line in list(lines.items())[:MOST_SERIES]
    ]
    names = [one.name for one in series]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        drawing.legend(figure, drawing.curves(axes, positions, series), names)
        drawing.chance_line(axes, _chance(board))
        axes.set(xlabel=printable(axis), ylabel=drawing.score_label(board.metric))

    caption = "Means over subjects" + ", with 95 % intervals" * (len(series) <= 4) + "."
    return Chart(
        name=name,
        title=title,
        draw=draw,
        size=(3.9 + drawing.legend_width(names), 3.4),
        caption=caption + f" The best {MOST_SERIES} curves are shown." * (len(lines) > MOST_SERIES),
        marks=_marks(entries),
    )


def learning_charts(board: Board) -> Iterator[Chart]:
    curved = [entry for entry in board.scored if "train_size" in entry.record["tags"]]
    for entries in grouped(curved, lambda entry: entry.settings.get("protocol.unit")):
        unit = entries[0].settings.get("protocol.unit")
        lines = {
            entry.name: {
                cell.keys["train_size"]: cell.interval(board.metric)
                for cell in score_cells(entry.runs, ["train_size"], {}, pooled=False)[0]
            }
            for entry in entries[: MOST_SERIES + 1]
        }
        axis = "Training subjects" if unit == "subjects" else "Training trials of each class"
        yield _curve_chart(board, f"learning-{unit}", "Learning curve", axis, lines, entries)


def _unpacked(settings: naming.Settings) -> naming.Settings:
    """Give each number of a list a key of its own, since a sweep may vary just one."""
    flat: naming.Settings = {}
    for key, value in settings.items():
        if isinstance(value, list) and all(map(drawing.is_number, value)):
            flat |= {f"{key}.{place}": item for place, item in enumerate(value)}
        elif key != "data.path":
            flat[key] = value
    return flat


def sweep_charts(board: Board) -> Iterator[Chart]:
    """Yield a chart for each numeric key that was varied with all else held fixed."""
    settings = {entry: _unpacked(entry.settings) for entry in board.scored}
    varied = naming.differences(list(settings.values()))
    for key in dict.fromkeys(key for own in varied for key in own):
        rest = {
            entry: {k: v for k, v in flat.items() if k != key}
            for entry, flat in settings.items()
            if drawing.is_number(flat.get(key))
        }
        held = {entry: setting(sorted(flat.items())) for entry, flat in rest.items()}
        sweeps = [line for line in grouped(held, held.get) if len(line) > 1]
        if sweeps:
            names = naming.names([rest[line[0]] for line in sweeps])
            lines = {
                name: {settings[entry][key]: entry.score for entry in line}
                for name, line in zip(names, sweeps, strict=True)
            }
            entries = [entry for line in sweeps for entry in line]
            yield _curve_chart(board, f"sweep-{key}", f"Sweep of {key}", key, lines, entries)


def training_charts(entry: Entry) -> Iterator[Chart]:
    curves = fold_curves(entry.scored[0])
    kinds = {"train_loss": "Training", "val_loss": "Validation"}
    kinds = {key: name for key, name in kinds.items() if key in curves}
    if not kinds or curves["step"].nunique() < 2:
        return

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        mean = mean_curve(curves)
        for (key, name), colour in zip(kinds.items(), COLOURS, strict=False):
            folds = curves.groupby(["step", "fold"])[key].mean().unstack("fold").iloc[:, :24]
            axes.plot(folds.index, folds.to_numpy(), color=colour, alpha=0.22, linewidth=0.8)
            axes.plot(mean["step"], mean[key], color=colour, linewidth=2, label=name)
        axes.set(xlabel="Step", ylabel="Loss")
        axes.locator_params(axis="x", integer=True)
        axes.legend(loc="upper right")
        axes.grid(axis="y")

    yield Chart(
        name="training",
        title="Training curves",
        draw=draw,
        size=(4.0, 3.2),
        caption="Thin lines are folds, and thick lines their mean.",
        marks=_marks([entry]),
    )


def board_charts(board: Board) -> list[Chart]:
    """Return every figure that a leaderboard's results allow."""
    if not board.scored:
        return []
    alone = len(board.scored) == 1
    return [
        subject_chart(board),
        *([] if alone else [time_chart(board)]),
        confusion_chart(board),
        *transfer_charts(board),
        *sweep_charts(board),
        *learning_charts(board),
        *(training_charts(board.scored[0]) if alone else []),
    ]
