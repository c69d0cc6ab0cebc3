"""Each channel's twin in the other hemisphere."""

import re

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.channel_names import electrode_names, standard_name
from bistable_dl.io.channels import channel_positions

_FURTHEST = 0.02
"""Metres between a channel's mirror image and its twin. Caps and helmets are not quite even."""


def twins(info: mne.Info) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
    """Return the order and the signs of the channels that a mirrored head would record.

    Electrodes are paired by their 10-05 names if all have one, and otherwise by position. A
    magnetic field changes its sign in a mirror.
    """
    names, types = info["ch_names"], np.array(info.get_channel_types())
    if "grad" in types:
        raise InputError(
            "augment=mirror cannot mirror planar gradiometers, whose directions differ between "
            "the hemispheres. Use data.channels=mag."
        )
    spelled = [standard_name(name) for name in names]
    named = all(end.lower() in electrode_names() for name in spelled for end in name.split("-"))
    order = _by_name(spelled) if named else _by_position(info, types)
    if alone := [name for name, twin in zip(names, order, strict=True) if twin < 0]:
        raise InputError(
            f"augment=mirror finds no twin in the other hemisphere for {listing(alone)}, by "
            f"{'name' if named else 'position'}. Leave them out with data.channels, or give "
            "10-05 names with data.channel_names."
        )
    return order, np.where(types == "mag", -1, 1).astype(np.float32)


def _by_name(names: list[str]) -> NDArray[np.intp]:
    def other_side(number: re.Match[str]) -> str:
        return str(int(number[0]) + (1 if int(number[0]) % 2 else -1))

    rows = {name: row for row, name in enumerate(names)}
    return np.array([rows.get(re.sub(r"\d+", other_side, name), -1) for name in names])


def _by_position(info: mne.Info, types: NDArray[np.str_]) -> NDArray[np.intp]:
    positions = channel_positions(info)
    # A helmet is even about its own middle, wherever the head sat in it.
    for row in np.flatnonzero((types == "mag") & ~np.isnan(positions[:, 0])):
        positions[row] = info["chs"][row]["loc"][:3]
    distances = np.linalg.norm((positions * [-1, 1, 1])[:, None] - positions, axis=2)
    distances[np.isnan(distances) | (types[:, None] != types)] = np.inf
    nearest, rows = distances.argmin(1), np.arange(len(types))
    return np.where((nearest[nearest] == rows) & (distances.min(1) < _FURTHEST), nearest, -1)
