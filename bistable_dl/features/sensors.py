"""Sets of sensors whose power is averaged, found from their positions on any helmet or cap."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.channels import HEAD_CENTRE, channel_positions

_MIDLINE = 0.005
# Sen et al. left out 36 of their helmet's 160 sensors, which is about what this angle covers.
_PUBLISHED_SENSORS, _PUBLISHED_MOTOR = 160, 36
_MOTOR_ANGLE = np.radians(25.0)


def _directions(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    offsets = positions - HEAD_CENTRE
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


@cache
def _motor_strip() -> NDArray[np.float64]:
    """Directions along the line from C3 over Cz to C4."""
    sites = channel_positions(mne.create_info(["C3", "Cz", "C4"], 1.0, "eeg"))
    steps = np.linspace(0, 2, 41)
    return _directions(np.column_stack([np.interp(steps, [0, 1, 2], axis) for axis in sites.T]))


def motor_sensors(info: mne.Info) -> list[str]:
    """Name the sensors over the motor and somatosensory cortex."""
    nearness = (_directions(channel_positions(info)) @ _motor_strip().T).max(axis=1)
    motor = np.flatnonzero(nearness > np.cos(_MOTOR_ANGLE))
    axial = np.flatnonzero(np.isfinite(nearness) & (np.array(info.get_channel_types()) == "mag"))
    if len(axial) == np.isfinite(nearness).sum() == _PUBLISHED_SENSORS:
        motor = np.sort(axial[np.argsort(-nearness[axial])[:_PUBLISHED_MOTOR]])
    return [info["ch_names"][k] for k in motor]


def ward_clusters(positions: NDArray[np.float64], count: int) -> list[NDArray[np.intp]]:
    """Return the rows of each of Ward's clusters. Fewer points than clusters stay apart."""
    from scipy.cluster.hierarchy import cut_tree, linkage

    labels = np.arange(len(positions))
    if len(positions) > count:
        labels = cut_tree(linkage(positions, "ward"), count)[:, 0]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def sensor_groups(
    info: mne.Info, scale: str, clusters: int = 10, exclude: Sequence[str] = ()
) -> dict[str, NDArray[np.intp]]:
    """Return each group's channels, at the scale ``global``, ``left``, ``right`` or ``local``.

    Sensors on the midline belong to neither hemisphere. At the local scale, a channel without a
    position is a group of its own.
    """
    names = np.array(info["ch_names"])
    kept = np.flatnonzero(~np.isin(names, list(exclude)))
    if not len(kept):
        raise InputError(
            f"model.exclude leaves none of the channels {listing(names)}. Set model.exclude=null."
        )
    if scale == "global":
        return {"all": kept}
    positions = channel_positions(info)[kept]
    if scale == "local":
        placed = np.isfinite(positions).all(axis=1)
        groups = [kept[placed][rows] for rows in ward_clusters(positions[placed], clusters)]
        groups += list(kept[~placed, None])
        return {_cluster_name(names[group]): group for group in groups}
    side = kept[positions[:, 0] * {"left": -1, "right": 1}[scale] > _MIDLINE]
    if not len(side):
        raise InputError(
            f"None of the channels {listing(names[kept], 8)} is known to lie over the {scale} "
            "hemisphere. That takes sensor positions or 10-05 names; model.features=global and "
            "local do without."
        )
    return {scale: side}


def _cluster_name(members: NDArray[np.str_]) -> str:
    return str(members[0]) + (f" and {len(members) - 1} more" if len(members) > 1 else "")
