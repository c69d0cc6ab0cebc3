"""Curves, bars and heat maps of scores. Values are shares, and are drawn as percentages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._viz.chart import INK, MUTED, look
from bistable_dl._viz.text import capitalised, metric_name, printable, setting, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage


@dataclass(frozen=True)
class Series:
    """``scores`` has a row for each position: the mean, and its interval's low and high ends.

    ``number`` picks the colour and marker; by default they follow the order of the series.
    """

    name: str
    scores: NDArray[np.float64]
    number: int | None = None


def score_label(metric: str) -> str:
    return f"{capitalised(metric_name(metric))} (%)"


def legend(figure: Figure, handles: Sequence[Any], names: Sequence[str], title: str = "") -> None:
    """Put a legend beside the axes. Given this way, a name may start with an underscore."""
    labels = [shortened(name, 40) for name in names]
    figure.legend(
        handles,
        labels,
        loc="outside right center",
        ncols=math.ceil(len(labels) / 14),
        title=shortened(title, 40) or None,
        alignment="left",
    )


def legend_width(names: Sequence[str]) -> float:
    """Return the inches to add to a figure for a legend of these names."""
    longest = max((min(len(name), 40) for name in names), default=0)
    return (0.6 + 0.068 * longest) * math.ceil(len(names) / 14)


def name_ticks(axes: Axes, names: Sequence[object], inches: float) -> None:
    """Label the positions 0, 1, ... of the x axis, turning and thinning labels that would touch."""
    labels = [shortened(name, 24) for name in names]
    step = max(1, math.ceil(len(labels) * 0.15 / inches))
    longest = max(map(len, labels), default=0)
    turned = (longest + 1) * 0.075 * len(labels) / step > inches
    style: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(0, len(labels), step), labels[::step], **(style if turned else {}))


def chance_line(axes: Axes, level: float) -> None:
    if np.isfinite(level):
        axes.axhline(100 * level, color=MUTED, linewidth=0.9, linestyle=":", zorder=1)


def log_axis(axes: Axes) -> None:
    """Make the x axis logarithmic, with plain numbers in place of mathtext."""
    from matplotlib import ticker

    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (1,) if high / low > 200 else (1, 2, 5) if high / low > 5 else None
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if steps else ticker.MaxNLocator(5))
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def numeric_positions(values: Sequence[Any]) -> list[float] | None:
    """Return values as numbers if they are, or are lists that vary in one numeric place."""
    if all(isinstance(value, list | tuple) and len(value) == len(values[0]) for value in values):
        varying = [p for p in zip(*values, strict=True) if len(set(map(setting, p))) > 1]
        values = varying[0] if len(varying) == 1 else [None]
    return [float(value) for value in values] if all(map(is_number, values)) else None


def curves(axes: Axes, positions: Sequence[Any], series: Sequence[Series]) -> list[Any]:
    """Draw each series with its interval, and return the handles for a legend."""
    numbers = numeric_positions(positions)
    x = np.array(numbers or range(len(positions)), dtype=float)
    handles = []
    for place, one in enumerate(series):
        number = place if one.number is None else one.number
        keep = [row for row in np.argsort(x) if np.isfinite(one.scores[row, 0])]
        mean, low, high = 100 * one.scores[keep].T
        handles += axes.plot(x[keep], mean, linewidth=1.5, **look(number))
        colour = look(number)["color"]
        if len(series) <= 4:
            axes.fill_between(x[keep], low, high, color=colour, alpha=0.13, linewidth=0)
    if not numbers:
        name_ticks(axes, [setting(position) for position in positions], 4)
    elif x.min() > 0 and x.max() / x.min() >= 50:
        log_axis(axes)
    elif len(x) <= 8 and np.diff(np.sort(x)).min(initial=np.inf) > np.ptp(x) / 16:
        axes.set_xticks(x, [f"{value:g}" for value in x])
    elif not (x % 1).any():
        axes.locator_params(axis="x", integer=True)
    axes.grid(axis="y")
    return handles


def bars(axes: Axes, names: Sequence[str], series: Sequence[Series], inches: float) -> list[Any]:
    """Draw grouped bars with their intervals, and return the handles for a legend."""
    width, handles = 0.8 / len(series), []
    for number, one in enumerate(series):
        x = np.arange(len(names)) - 0.4 + width * (number + 0.5)
        mean, low, high = 100 * one.scores.T
        handles.append(axes.bar(x, mean, width * 0.92, color=look(number)["color"]))
        axes.vlines(x, low, high, color=INK, linewidth=1)
    name_ticks(axes, names, inches)
    axes.set_ylim(0, 102)
    axes.grid(axis="y")
    return handles


def heat_map(axes: Axes, shares: pd.DataFrame, chance: float | None, inches: float) -> AxesImage:
    """Colour a matrix from 0 to 100 %; with ``chance``, blue is above it and red below."""
    from matplotlib.colors import Normalize, TwoSlopeNorm

    values = 100 * shares.to_numpy(dtype=float)
    norm = Normalize(0, 100) if chance is None else TwoSlopeNorm(100 * chance, 0, 100)
    palette = "Blues" if chance is None else "RdBu"
    image = axes.imshow(values, cmap=palette, norm=norm, aspect="auto", interpolation="none")
    if max(values.shape) <= 24:
        brightness = image.to_rgba(values)[..., :3] @ [0.3, 0.59, 0.11]
        size = 9 if max(values.shape) <= 8 else 7.5
        for row, column in np.argwhere(np.isfinite(values)):
            colour = "white" if brightness[row, column] < 0.5 else INK
            text = f"{values[row, column]:.0f}"
            axes.text(
                column, row, text, ha="center", va="center", color=colour, size=size
            ).set_in_layout(False)
    name_ticks(axes, list(shares.columns), inches)
    step = math.ceil(len(shares) / 40)
    axes.set_yticks(range(0, len(shares), step), [shortened(n, 32) for n in shares.index[::step]])
    axes.set_xlabel(printable(shares.columns.name or ""))
    axes.set_ylabel(printable(shares.index.name or ""))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return image
