"""The head seen from above, nose up, and the units in which signals are drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl._viz.chart import MUTED
from bistable_dl.io.channels import channel_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_FOR_A_MAP = 3
# The middle of an average skull in head coordinates, and the angle from the vertex to the outline.
_CENTRE, _RIM = np.array([0.0, 0.015, 0.04]), np.radians(105)
_UNITS = {"mag": ("T", "fT", 1e15), "grad": ("T/m", "fT/cm", 1e13)}


def signal_unit(info: mne.Info) -> tuple[str, str, float]:
    """Return the trials' unit, the one to draw in, and the factor from one to the other."""
    units = {_UNITS.get(kind, ("V", "µV", 1e6)) for kind in info.get_channel_types()}
    return units.pop() if len(units) == 1 else ("scaled", "scaled", 1.0)


def flat_positions(info: mne.Info) -> dict[str, NDArray[np.float64]]:
    """Project the channels whose place is known into the unit circle, keeping their angles."""
    x, y, z = (channel_positions(info) - _CENTRE).T
    tilt, turn = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    radius = tilt / np.fmax.reduce(1.04 * tilt, initial=_RIM)
    points = np.column_stack([radius * np.cos(turn), radius * np.sin(turn)])
    named = zip(info["ch_names"], points, strict=True)
    return {name: point for name, point in named if np.isfinite(point).all()}


def mapped_channels(info: mne.Info) -> dict[str, NDArray[np.float64]]:
    """The positions of one sensor type, since a map cannot mix them."""
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    positions = flat_positions(info)
    for kind in ("mag", "eeg", "grad"):
        chosen = {name: point for name, point in positions.items() if types[name] == kind}
        if len({tuple(point.round(3)) for point in chosen.values()}) >= FEWEST_FOR_A_MAP:
            return chosen
    return {}


def draw_head(axes: Axes) -> None:
    turn = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(turn), np.sin(turn), color=MUTED, linewidth=1)
    axes.plot([-0.13, 0, 0.13], [0.99, 1.12, 0.99], color=MUTED, linewidth=1)
    axes.set(xlim=(-1.08, 1.08), ylim=(-1.08, 1.15), aspect="equal")
    axes.set_axis_off()


def draw_map(
    axes: Axes, values: NDArray[np.float64], positions: dict[str, NDArray[np.float64]], limit: float
) -> Any:
    """Interpolate a value per position. Of two gradiometers in one place, the larger shows."""
    from matplotlib.patches import Circle

    pairs = zip(np.nan_to_num(values), positions.values(), strict=True)
    places = {tuple(xy.round(3)): value for value, xy in sorted(pairs, key=lambda p: abs(p[0]))}
    points = np.array(list(places))
    whole_head = np.ptp(points, axis=0).min() > 1.2
    image, _ = mne.viz.plot_topomap(
        np.array(list(places.values())),
        points,
        axes=axes,
        sphere=(0, 0, 0, 1),
        outlines=None,
        extrapolate="head" if whole_head else "local",
        cmap="RdBu_r",
        vlim=(-limit, limit),
        contours=0,
        show=False,
    )
    image.set_clip_path(Circle((0, 0), 1, transform=axes.transData))
    draw_head(axes)
    return image
