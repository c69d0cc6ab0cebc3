"""The scalp map and the time course of accuracy lost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import mne
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._viz.chart import COLOURS, INK, MUTED, Chart
from bistable_dl._viz.text import shortened
from bistable_dl.io.channels import channel_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABEL = "Accuracy lost (points)"
_HEAD_CENTRE = np.array([0.0, 0.01, 0.035])  # in head coordinates, whose origin is at ear level


def _flattened(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Project azimuthally from the vertex, into the unit circle."""
    x, y, z = (positions - _HEAD_CENTRE).T
    angle = np.arctan2(np.hypot(x, y), z)
    radius, bearing = 0.95 * angle / max(angle.max(), np.pi / 2), np.arctan2(y, x)
    return np.column_stack([radius * np.cos(bearing), radius * np.sin(bearing)])


def _scalp(figure: Figure, axes: Axes, places: pd.DataFrame) -> None:
    limit = max(100 * places["accuracy_lost"].abs().max(), 5)
    image, _ = mne.viz.plot_topomap(
        100 * places["accuracy_lost"].to_numpy(),
        places[["x", "y"]].to_numpy(),
        axes=axes,
        sphere=1.0,
        cmap="RdBu_r",
        vlim=(-limit, limit),
        contours=0,
        extrapolate="head" if len(places) >= 16 else "local",
        res=96,
        show=False,
    )
    figure.colorbar(image, ax=axes, shrink=0.65, location="left")
    for outline in axes.lines:
        outline.set_color(MUTED)


def _ranking(axes: Axes, channels: pd.DataFrame) -> None:
    patches = channels.groupby("patch").agg(
        {"channel": list, "accuracy_lost": "first", "ci_low": "first", "ci_high": "first"}
    )
    top = patches.nlargest(10, "accuracy_lost").iloc[::-1]
    names = [
        shortened(", ".join(patch[:2]), 26) + f" +{len(patch) - 2}" * (len(patch) > 2)
        for patch in top["channel"]
    ]
    y = np.arange(len(top))
    axes.barh(y, 100 * top["accuracy_lost"], 0.7, color=COLOURS[0])
    axes.hlines(y, 100 * top["ci_low"], 100 * top["ci_high"], color=INK, linewidth=1)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.set_yticks(y, names)
    axes.set_xlabel(_LABEL)
    axes.grid(axis="x")


def channel_chart(channels: pd.DataFrame, info: mne.Info, marks: Sequence[str]) -> Chart:
    positions = channel_positions(info)
    placed = np.isfinite(positions).all(axis=1)
    places = pd.DataFrame()
    if placed.any():
        lost = channels.set_index("channel")["accuracy_lost"][info["ch_names"]].to_numpy()
        places = pd.DataFrame(_flattened(positions[placed]).round(2), columns=["x", "y"])
        # A Vectorview helmet has three sensors at each place.
        places = places.assign(accuracy_lost=lost[placed]).groupby(["x", "y"]).mean().reset_index()
    mapped = len(places) >= 4

    def draw(figure: Figure) -> None:
        if mapped:
            scalp, ranking = figure.subplots(1, 2, width_ratios=[1.5, 1])
            _scalp(figure, scalp, places)
        _ranking(ranking if mapped else figure.subplots(), channels)

    grouped = channels["patch"].duplicated().any()
    return Chart(
        name="channels",
        title="Accuracy lost when channels are hidden",
        draw=draw,
        size=(6.6 if mapped else 4.4, 3.3),
        caption="Neighbouring channels are hidden together. " * bool(grouped)
        + "Too few channels have known positions for a scalp map. " * (not mapped)
        + "A channel can matter by cancelling noise, and seem not to because others repeat it.",
        marks=marks,
    )


def window_chart(windows: pd.DataFrame, marks: Sequence[str]) -> Chart:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        middle, width = (windows["start"] + windows["stop"]) / 2, windows["stop"] - windows["start"]
        axes.bar(middle, 100 * windows["accuracy_lost"], 0.92 * width, color=COLOURS[0])
        axes.vlines(middle, 100 * windows["ci_low"], 100 * windows["ci_high"], INK, linewidth=1)
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.set(xlabel="Time in the trial (s)", ylabel=_LABEL)
        axes.grid(axis="y")

    return Chart(
        name="windows",
        title="Accuracy lost when a window is hidden",
        draw=draw,
        size=(4.3, 3.3),
        caption="Means over subjects, with 95 % intervals.",
        marks=marks,
    )
