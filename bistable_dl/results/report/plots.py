"""The figures of a leaderboard."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bistable_dl._viz import drawing
from bistable_dl._viz.chart import COLOURS, MUTED, Chart, look
from bistable_dl._viz.text import capitalised, printable, setting, shortened
from bistable_dl.results.claims.runs import SIZE_TAGS
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import Entry, run_marks
from bistable_dl.results.comparison.leaderboards import Board, grouped
from bistable_dl.results.curves import fold_curves, mean_curve
from bistable_dl.results.outputs.accuracy_table import AccuracyTable
from bistable_dl.results.scores import METRICS, mean_interval, score_by
from bistable_dl.trials import natural_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SERIES = len(COLOURS)


def _marks(entries: Sequence[Entry]) -> list[str]:
    return run_marks([run for entry in entries for run in entry.runs])


def _score_axis(axes: Axes, board: Board) -> None:
    """Label the y axis, and draw the line of chance."""
    metric = board.metric
    drawing.chance_line(axes, metric.chance(len(board.record["classes"])) * metric.scale / 100)
    axes.set_ylabel(printable(capitalised(metric.words)) + " (%)" * metric.is_share)


def _best(board: Board, most: int = MOST_SERIES) -> tuple[list[Entry], str]:
    cut = f" The best {most} of {len(board.scored)} configurations are shown."
    return board.scored[:most], cut if len(board.scored) > most else ""


def subject_chart(board: Board) -> Chart:
    entries, cut = _best(board)
    metric, names = board.metric, [entry.name for entry in entries]
    scores = pd.DataFrame({k: entry.subjects[metric.name] for k, entry in enumerate(entries)})
    scores = metric.scale * scores.loc[sorted(scores.index, key=natural_key)]
    width = 7.8 if len(entries) > 1 or len(scores) > 20 else 4.4

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        x = np.arange(len(scores))
        spread = np.linspace(-1, 1, len(entries)) * min(0.36, 0.1 * (len(entries) - 1))
        size = 5 if scores.size < 100 else 3.5
        handles: list[Any] = [
            axes.plot(x + spread[k], scores[k], linestyle="", markersize=size, **look(e.series))[0]
            for k, e in enumerate(entries)
        ]
        if len(entries) > 1:
            for odd in x[1::2]:
                axes.axvspan(odd - 0.5, odd + 0.5, color="#f4f6f8", linewidth=0, zorder=0)
            drawing.legend(figure, handles, names)
        _score_axis(axes, board)
        drawing.name_ticks(axes, list(scores.index), width - 0.7)
        axes.set_xlabel("Subject")
        axes.set_xlim(-0.5, len(scores) - 0.5)
        axes.grid(axis="y")

    return Chart(
        name="subjects",
        title=f"{capitalised(metric.words)} of each subject",
        draw=draw,
        size=(width + (drawing.legend_width(names) if len(entries) > 1 else 0.4), 3.2),
        caption=("The dotted line is chance." * math.isfinite(metric.chance(2)) + cut).strip(),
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
        for alike in series:
            number = min(entry.series for entry in alike)
            x = [max(entry.fit_seconds, 1e-3) for entry in alike]
            mean, low, high = board.metric.scale * np.array([entry.score for entry in alike]).T
            axes.vlines(x, low, high, color=look(number)["color"], alpha=0.5, linewidth=1.3)
            handles += axes.plot(x, mean, linestyle="", markersize=6.5, **look(number))
        axes.margins(x=0.12)
        drawing.log_axis(axes)
        _score_axis(axes, board)
        axes.set_xlabel("Seconds to fit one fold")
        axes.grid()
        drawing.legend(figure, handles, names)

    return Chart(
        name="time",
        title=f"{capitalised(board.metric.words)} against training time",
        draw=draw,
        size=(3.9 + drawing.legend_width(names), 3.4),
        caption="Bars are 95 % intervals. Times are wall-clock, without start-up.",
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
                metric=board.metric.name if board.metric.name in METRICS else "balanced_accuracy",
                plot="heatmap",
                title=f"{shortened(entry.name)}: trained on a row, tested on a column",
            )
            yield table.chart(entry.runs, f"transfer-{rank}")


def _curve_chart(
    board: Board,
    name: str,
    title: str,
    axis: str,
    lines: dict[str, tuple[int, dict[Any, tuple[float, float, float]]]],
    entries: Sequence[Entry],
) -> Chart:
    positions = sorted({x for _, line in lines.values() for x in line})
    absent, scale = (np.nan,) * 3, board.metric.scale / 100
    series = [
        drawing.Series(label, np.array([line.get(x, absent) for x in positions]) * scale, number)
        for label, (number, line) in list(lines.items())[:MOST_SERIES]
    ]
    names = [one.name for one in series]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        drawing.legend(figure, drawing.curves(axes, positions, series), names)
        _score_axis(axes, board)
        axes.set_xlabel(printable(axis))

    caption = "Means over subjects" + ", with 95 % intervals" * (len(series) <= 4) + "."
    return Chart(
        name=name,
        title=title,
        draw=draw,
        size=(3.9 + drawing.legend_width(names), 3.4),
        caption=caption + f" The best {MOST_SERIES} curves are shown." * (len(lines) > MOST_SERIES),
        marks=_marks(entries),
    )


def _by_size(entry: Entry, tag: str) -> dict[Any, tuple[float, float, float]]:
    name, keys = entry.metric.name, [tag, "subject"]
    scores = pd.concat(
        score_by(run.predictions, run.classes, keys, {name: entry.metric.score})
        for run in entry.scored
    )
    subjects = scores.groupby(keys)[name].mean()
    return {size: mean_interval(own) for size, own in subjects.groupby(level=0)}


def learning_charts(board: Board) -> Iterator[Chart]:
    """Yield the curves over the size of the training set, or of the calibration set."""
    for tag in SIZE_TAGS:
        curved = [entry for entry in board.scored if tag in entry.record["tags"]]
        for entries in grouped(curved, lambda entry: entry.settings.get("protocol.unit")):
            unit = entries[0].settings.get("protocol.unit")
            lines = {e.name: (e.series, _by_size(e, tag)) for e in entries[: MOST_SERIES + 1]}
            axis = "Training subjects" if unit == "subjects" else "Training trials of each class"
            names = f"learning-{unit}", "Learning curve", axis
            if tag == "size":
                names = "calibration", "Calibration curve", "Calibration trials of each class"
            yield _curve_chart(board, *names, lines, entries)


def _unpacked(settings: naming.Settings) -> naming.Settings:
    """Give each number of a list a key of its own, since a sweep may vary just one."""
    flat: naming.Settings = {}
    for key, value in settings.items():
        if isinstance(value, list) and all(map(drawing.is_number, value)):
            flat |= {f"{key}.{place}": item for place, item in enumerate(value)}
        else:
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
                name: (min(e.series for e in line), {settings[e][key]: e.score for e in line})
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
        mean, own = mean_curve(curves), look(entry.series)["color"]
        for (key, name), colour in zip(kinds.items(), (MUTED, own), strict=False):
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
