"""Figures of nonlinear association: lag curves, matrices, the scalp graph and the time course."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._viz.chart import COLOURS, INK, MUTED, Chart, look
from bistable_dl._viz.drawing import legend
from bistable_dl._viz.text import shortened
from bistable_dl.analysis.coupling.means import MeanAssociation
from bistable_dl.analysis.scalp import draw_head

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Pair = tuple[str, str]
Means = Mapping[str, MeanAssociation]
"""By class, or under the one key ``""``."""

EDGES = 25


def strongest_pairs(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """The first rows of a table sorted by strength, with each pair in only one direction."""
    table = table.dropna(subset="h2")
    ends = pd.Series(
        map(frozenset, zip(table["source"], table["target"], strict=True)), table.index
    )
    return table[~ends.duplicated()].head(count)


def lag_chart(means: Means, pairs: Sequence[Pair]) -> Chart:
    def draw(figure: Figure) -> None:
        grid = figure.subplots(1, len(pairs), sharey=True, squeeze=False)[0]
        handles, names = [], []
        for number, (label, mean) in enumerate(means.items()):
            found, colour = mean.mean, look(number)["color"]
            for axes, pair in zip(grid, pairs, strict=True):
                if set(pair) <= set(found.ch_names):
                    a, b = map(found.ch_names.index, pair)
                    axes.plot(1e3 * found.shifts, found.curves[a, b], color=colour)
                    axes.plot(1e3 * found.shifts, found.curves[b, a], "--", color=colour, lw=1)
                    axes.plot(1e3 * found.delay[a, b], found.strength[a, b], "o", color=colour)
            for style, words in (("-", "as titled"), ("--", "the reverse")):
                handles += grid[0].plot([], [], style, color=colour)
                names.append(f"{label}, {words}" if label else words)
        for axes, (source, target) in zip(grid, pairs, strict=True):
            axes.axvline(0, color=MUTED, linewidth=0.5)
            axes.set(title=shortened(f"{source} → {target}", 30), xlabel="Shift (ms)")
        grid[0].set_ylabel("h²")
        legend(figure, handles, names)

    title = "h² against the shift, which is positive when the target follows the source"
    return Chart(name="lag_curves", title=title, draw=draw, size=(2.4 * len(pairs) + 2.4, 3))


def matrix_chart(means: Means) -> Chart:
    found = {label: mean.mean for label, mean in means.items()}
    top = max(np.fmax.reduce(a.strength.ravel(), initial=1e-3) for a in found.values())
    latest = max(np.fmax.reduce(np.abs(a.delay).ravel(), initial=1e-3) for a in found.values())

    def draw(figure: Figure) -> None:
        from matplotlib import colormaps

        grid = figure.subplots(len(found), 2, squeeze=False)
        for row, (label, one) in zip(grid, found.items(), strict=True):
            panels = [
                (one.strength, "Largest h²", "Blues", (0, top)),
                (1e3 * one.delay, "Delay (ms)", "RdBu_r", (-1e3 * latest, 1e3 * latest)),
            ]
            step = math.ceil(len(one.ch_names) / 32)
            ticks = range(0, len(one.ch_names), step)
            names = [shortened(name, 12) for name in one.ch_names[::step]]
            for axes, (values, name, palette, limits) in zip(row, panels, strict=True):
                colours = colormaps[palette].with_extremes(bad="#c9ced6")
                image = axes.imshow(values, colours, clim=limits, interpolation="none")
                figure.colorbar(image, ax=axes, label=name, shrink=0.8)
                axes.set_xticks(ticks, names, rotation=90, size=7)
                axes.set_yticks(ticks, names, size=7)
                axes.set(xlabel="Target", ylabel="Source", title=shortened(label, 40))

    size = (9.6, 4 * len(found) + 0.6)
    return Chart(name="matrix", title="Association of all pairs", draw=draw, size=size)


def graph_chart(means: Means, positions: Mapping[str, NDArray[np.float64]]) -> Chart | None:
    """The strongest pairs on the head. ``None`` if fewer than two channels have a position."""
    if len(positions) < 2:
        return None
    edges = {}
    for label, mean in means.items():
        table = mean.table()
        kept = table["source"].isin(positions) & table["target"].isin(positions)
        if mean.tested:
            kept &= table["significant"] > 0.5
        edges[label] = strongest_pairs(table[kept], EDGES)
    values = pd.concat(edges.values())["h2"]
    limits = (0.9 * values.min(), values.max()) if len(values) else (0, 1)

    def draw(figure: Figure) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        colours = ScalarMappable(Normalize(min(limits), max(limits)), "viridis_r")
        grid = figure.subplots(1, len(edges), squeeze=False)[0]
        for axes, (label, table) in zip(grid, edges.items(), strict=True):
            _graph(axes, table, positions, colours)
            axes.set_title(shortened(label, 40))
        figure.colorbar(colours, ax=grid, label="h²", shrink=0.7)

    tested = " significant" if any(mean.tested for mean in means.values()) else ""
    title = f"The strongest{tested} pairs; an arrow where strength and delay agree on a direction"
    return Chart(name="graph", title=title, draw=draw, size=(4 * len(edges) + 1.2, 4.8))


def _graph(
    axes: Axes, edges: pd.DataFrame, positions: Mapping[str, NDArray[np.float64]], colours: Any
) -> None:
    draw_head(axes)
    named = len(positions) <= 40
    for edge in edges[::-1].itertuples():
        style = {
            "arrowstyle": "-|>" if edge.direction == 1 else "-",
            "connectionstyle": "arc3,rad=0.12",
            "color": colours.to_rgba(edge.h2),
            "linewidth": 1.6,
        } | dict.fromkeys(("shrinkA", "shrinkB"), 9 if named else 2)
        start, end = (tuple(positions[name]) for name in (edge.source, edge.target))
        axes.annotate("", end, start, arrowprops=style)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
    for name, (x, y) in positions.items():
        if named:
            axes.text(x, y, shortened(name, 8), ha="center", va="center", size=7.5, bbox=box)
        else:
            axes.plot(x, y, ".", color=MUTED, markersize=3)
    if edges.empty:
        axes.text(0, -1.12, "No pair is significant", ha="center", va="top")


def window_chart(table: pd.DataFrame, pairs: Sequence[Pair]) -> Chart:
    """h² and delay over time: of the first recording, or of each class as a mean over subjects."""
    title = "Association in sliding windows"
    if "recording" in table:
        first = table["recording"].iloc[0]
        table, title = table[table["recording"] == first], f"{title}: {shortened(first, 40)}"
    parts = list(table.groupby("label", sort=False)) if "label" in table else [("", table)]
    times = np.sort(table["time"].unique())
    # Skipped windows are put back as NaN, which breaks the lines there.
    step = np.diff(times).min(initial=np.inf)
    times = np.union1d(times, times[:-1][np.diff(times) > 1.5 * step] + step)

    def draw(figure: Figure) -> None:
        grid = figure.subplots(2, len(parts), sharex=True, sharey="row", squeeze=False)
        for (upper, lower), (label, rows) in zip(grid.T, parts, strict=True):
            handles = []
            for number, (source, target) in enumerate(pairs):
                one = rows[(rows["source"] == source) & (rows["target"] == target)]
                course = one.groupby("time")[["h2", "delay"]].mean().reindex(times)
                colour = COLOURS[number % len(COLOURS)]
                handles += upper.plot(times, course["h2"], ".-", color=colour, lw=1, markersize=2)
                lower.plot(times, 1e3 * course["delay"], ".", color=colour, markersize=3)
            overall = rows.groupby("time")["h2"].mean().reindex(times)
            handles += upper.plot(times, overall, ".-", color=INK, lw=1.4, markersize=2)
            lower.update_datalim([(times[0], -10), (times[0], 10)])
            upper.set_title(shortened(label, 40))
            lower.set_xlabel("Centre of the window (s)")
        grid[0, 0].set_ylabel("Largest h²")
        grid[1, 0].set_ylabel("Delay (ms)")
        legend(figure, handles, [*(f"{a} → {b}" for a, b in pairs), "mean of all pairs"])

    return Chart(name="windows", title=title, draw=draw, size=(9.6, 4.6))
