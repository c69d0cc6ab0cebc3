"""Figures of the class means: ERP curves, scalp maps and wavelet spectra."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import mne
import numpy as np

from bistable_dl._viz.chart import COLOURS, INK, MUTED, Chart, look
from bistable_dl._viz.drawing import legend, name_ticks
from bistable_dl._viz.text import counted, shortened
from bistable_dl.analysis import scalp
from bistable_dl.analysis.class_means import over_subjects
from bistable_dl.analysis.evoked import ERP
from bistable_dl.analysis.time_frequency import Spectra
from bistable_dl.errors import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 20


def erp_curves(result: ERP, info: mne.Info) -> Chart:
    """A panel per channel; of many channels, those where the classes differ most."""
    _, unit, factor = scalp.signal_unit(info)
    mean, error = (factor * values for values in result.grand_average())
    n_classes = len(result.classes)
    size = np.nansum(mean[min(n_classes, len(mean) - 1) :] ** 2, axis=(0, 2))
    shown = np.sort(np.argsort(-size, kind="stable")[:MOST_PANELS])
    columns = min(len(shown), 5 if len(shown) > 6 else 3)
    rows = math.ceil(len(shown) / columns)
    curves = range(len(mean) if n_classes == 2 else n_classes)

    def draw(figure: Figure) -> None:
        grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
        for place, (axes, channel) in enumerate(zip(grid.flat, shown, strict=False)):
            handles = []
            axes.axhline(0, color=MUTED, linewidth=0.5)
            for curve in curves:
                colour = INK if curve >= n_classes else look(curve)["color"]
                y, margin = mean[curve, channel], error[curve, channel]
                handles += axes.plot(result.times, y, color=colour, linewidth=1)
                axes.fill_between(result.times, y - margin, y + margin, fc=colour, alpha=0.18)
            axes.set_title(shortened(result.ch_names[channel], 20), pad=2)
            axes.margins(x=0)
            lowest = place >= (rows - 1) * columns
            axes.tick_params(labelbottom=lowest)
            axes.set(xlabel="Time (s)" if lowest else "", ylabel="" if place % columns else unit)
        for axes in grid.flat[len(shown) :]:
            axes.remove()
        legend(figure, handles, result.curve_names[: len(curves)])

    title = f"Class means of {counted(len(result.subjects), 'subject')}"
    title += ", with standard errors" if len(result.subjects) > 1 else ""
    if len(shown) < len(result.ch_names):
        title += f"; the {len(shown)} of {len(result.ch_names)} channels that differ most"
    inches = (max(1.7 * columns, 6) + 1.6, 1.25 * rows + 1.2)
    return Chart(name="erp", title=title, draw=draw, size=inches)


def erp_maps(result: ERP, info: mne.Info) -> Chart | None:
    """A map per window, of each class and each difference. ``None`` without positions."""
    if not (positions := scalp.mapped_channels(info)):
        return None
    _, unit, factor = scalp.signal_unit(info)
    values = factor * result.grand_average()[0] @ result.weights
    values = values[:, [result.ch_names.index(name) for name in positions]]
    n_classes = len(result.classes)

    def draw(figure: Figure) -> None:
        grid = figure.subplots(len(values), len(result.spans), squeeze=False)
        for part in (range(n_classes), range(n_classes, len(values))):
            limit = np.fmax.reduce(np.abs(values[part]).ravel(), initial=0) or 1
            for row in part:
                for column, axes in enumerate(grid[row]):
                    image = scalp.draw_map(axes, values[row, :, column], positions, limit)
                name = shortened(result.curve_names[row], 24)
                grid[row, 0].text(-1.25, 0, name, rotation=90, ha="center", va="center")
            if part:
                figure.colorbar(image, ax=grid[part], label=unit, shrink=0.8, aspect=10 * len(part))
        for axes, (start, end) in zip(grid[0], result.spans, strict=True):
            axes.set_title(f"{start:g} to {end:g} s")

    size = (max(1.45 * len(result.spans), 3) + 1.2, 1.45 * len(values) + 0.9)
    return Chart(name="erp_maps", title="Mean amplitude by window", draw=draw, size=size)


def spectra_maps(result: Spectra, info: mne.Info) -> Chart:
    """Each class's mean spectrum, and the normalised difference from the first."""
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogLocator, StrMethodFormatter

    _, unit, factor = scalp.signal_unit(info)
    power = over_subjects(result.power)[0] * factor**2
    sums = result.power[:, :1] + result.power[:, 1:]
    changes = (result.power[:, :1] - result.power[:, 1:]) / np.where(sums > 0, sums, np.nan)
    changes = over_subjects(changes)[0]
    top = np.fmax.reduce(power.ravel(), initial=0) or 1
    norm = LogNorm(max(np.nanpercentile(power, 1), top / 1e4), top)
    limit = np.fmax.reduce(np.abs(changes).ravel(), initial=0) or 1
    n_classes = len(result.classes)
    shape = (1, len(power) + len(changes)) if n_classes <= 2 else (2, n_classes)

    def draw(figure: Figure) -> None:
        grid = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).ravel()
        for axes, values, name in zip(grid, power, result.classes, strict=False):
            image = axes.pcolormesh(result.times, result.freqs, values, norm=norm, rasterized=True)
            axes.set(title=shortened(name, 30), xlabel="Time (s)")
        bar = figure.colorbar(image, ax=grid[:n_classes], label=f"Power ({unit}²)", pad=0.02)
        bar.locator, bar.formatter = LogLocator(subs=(1, 2, 5)), StrMethodFormatter("{x:g}")
        bar.minorticks_off()
        for axes, values, name in zip(grid[n_classes:], changes, result.classes[1:], strict=False):
            image = axes.pcolormesh(result.times, result.freqs, values, rasterized=True)
            image.set(cmap="RdBu_r", clim=(-limit, limit))
            axes.set(title=shortened(f"{result.classes[0]} - {name}", 30), xlabel="Time (s)")
        if len(changes):
            figure.colorbar(image, ax=grid[n_classes:], label="Difference / sum", pad=0.02)
        for axes in grid[n_classes + len(changes) :]:
            axes.set_axis_off()
        for axes in grid[:: shape[1]]:
            axes.set_ylabel("Frequency (Hz)")

    title = f"Wavelet spectra at {listing(result.ch_names, 6)}"
    title += f", {counted(len(result.subjects), 'subject')}"
    size = (2.7 * shape[1] + 1.8, 2.5 * shape[0] + 0.8)
    return Chart(name="spectra", title=title, draw=draw, size=size)


def spectra_differences(result: Spectra) -> Chart | None:
    if len(result.classes) < 2:
        return None
    table = result.differences()
    inches = min(max(0.3 * len(table), 3.5), 11)

    def draw(figure: Figure) -> None:
        axes, handles, others = figure.subplots(), [], result.classes[1:]
        for number, name in enumerate(others):
            width = 0.8 / len(others)
            x = np.arange(len(result.subjects)) - 0.4 + width * (number + 0.5)
            heights = table["normalised"][table["second"] == name]
            handles.append(axes.bar(x, heights, width, color=COLOURS[number % len(COLOURS)]))
        axes.axhline(0, color=INK, linewidth=0.8)
        name_ticks(axes, result.subjects, inches)
        limit = 1.1 * np.fmax.reduce(table["normalised"].abs(), initial=0.05)
        axes.set(xlabel="Subject", ylabel="Difference / sum", ylim=(-limit, limit))
        axes.set_xlim(-1, len(result.subjects))
        axes.grid(axis="y")
        legend(figure, handles, [f"{result.classes[0]} - {name}" for name in others])

    title = "Normalised difference of the spectra"
    return Chart(name="spectra_difference", title=title, draw=draw, size=(inches + 2.2, 3))
