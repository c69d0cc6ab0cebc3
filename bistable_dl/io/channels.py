"""Choosing channels by name, type or region, and where on the head they are."""

import re
from collections.abc import Sequence
from functools import cache

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.io.channel_names import TEMPLATE, standard_name
from bistable_dl.io.recording import CHANNEL_TYPES, several

__all__ = ["channel_positions", "resolve_channels", "standard_name", "with_positions"]

Points = NDArray[np.float64]

BRAIN_TYPES = ("eeg", "mag", "grad", "seeg", "ecog", "dbs")
# Kurkin et al. (2018) do not list their 19 Vectorview magnetometers. These are the nearest to
# the template's electrodes with the helmet raised by HELMET_LIFT.
VECTORVIEW_TEN_TWENTY = {
    "Fp1": "MEG0521",
    "Fp2": "MEG0911",
    "F7": "MEG0341",
    "F3": "MEG0541",
    "Fz": "MEG1011",
    "F4": "MEG0931",
    "F8": "MEG1221",
    "T7": "MEG0241",
    "C3": "MEG0441",
    "Cz": "MEG0711",
    "C4": "MEG1131",
    "T8": "MEG1331",
    "P7": "MEG1641",
    "P3": "MEG1841",
    "Pz": "MEG1831",
    "P4": "MEG2231",
    "P8": "MEG2431",
    "O1": "MEG1921",
    "O2": "MEG2341",
}
TEN_TWENTY = tuple(VECTORVIEW_TEN_TWENTY)
REGIONS = {
    "occipital": re.compile(r"(O|OI|I|PO|POO|PPO)(\d+h?|z)|P[1-4z]"),
    "frontal": re.compile(r"(Fp|AFp|AF|AFF|F)(\d+h?|z)"),
    "sensorimotor": re.compile(r"(FC|FCC|C|CCP|CP)([1-6]h?|z)"),
}
HELMET_LIFT = np.array([0.0, 0.0, 0.04])
HEAD_CENTRE = np.array([0.0, 0.01, 0.04])


def resolve_channels(info: mne.Info, spec: str | Sequence[str] | None) -> list[str]:
    """Return the channels that a name, a type, a named set or a list of these selects.

    ``None`` selects every EEG and MEG channel. Channels marked bad are included.
    """
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    spellings = {standard_name(name).lower(): name for name in types}
    chosen, missing = [], []
    for item in map(str, several(spec) or ["data"]):
        word = item.lower()
        kinds = {"meg": ("mag", "grad"), "data": BRAIN_TYPES}.get(word, (word,))
        typed = [name for name in types if types[name] in kinds]
        if item in types:
            chosen.append(item)
        elif typed:
            chosen += typed
        elif standard_name(item).lower() in spellings:
            chosen.append(spellings[standard_name(item).lower()])
        elif word == "ten_twenty":
            chosen += _ten_twenty(info)
        elif word in REGIONS:
            chosen += _region(info, word)
        elif kinds[0] in CHANNEL_TYPES:
            raise InputError(
                f"data.channels={item} selects nothing: the channels' types are "
                f"{listing(dict.fromkeys(types.values()))}. data.channel_types sets them."
            )
        else:
            missing.append(item)
    if missing:
        sets = ["ten_twenty", *REGIONS]
        raise InputError(
            f"data.channels names {listing(missing)}, which the recording lacks."
            f"{suggestion(missing[0], [*types, *sets])} It has {listing(types, 70)}. "
            f"Give names, a type such as eeg, or one of {listing(sets)}."
        )
    return list(dict.fromkeys(chosen))


def channel_positions(info: mne.Info) -> Points:
    """Return ``(channels, 3)`` head coordinates in metres, NaN where nothing is known.

    Electrodes without a position on a head of plausible size take the template's.
    """
    positions = np.array([channel["loc"][:3] for channel in info["chs"]], dtype=float)
    positions[~np.nan_to_num(positions).any(axis=1)] = np.nan
    types = np.array(info.get_channel_types())
    meg, eeg = np.isin(types, ("mag", "grad", "ref_meg")), types == "eeg"
    if meg.any():
        positions[meg] = mne.transforms.apply_trans(device_to_head(info), positions[meg])
    radii = np.linalg.norm(positions, axis=1)
    positions[eeg & ~((radii > 0.04) & (radii < 0.2))] = np.nan
    if (unplaced := np.flatnonzero(eeg & np.isnan(positions[:, 0]))).size:
        names = [standard_name(name) for name in info["ch_names"]]
        template = _template(_cap(names))
        for row in unplaced:
            positions[row] = template.get(names[row], np.nan)
    return positions


def with_positions(info: mne.Info) -> mne.Info:
    """Return a copy in which every channel that can have a position has one, for scalp maps."""
    placed, types = info.copy(), info.get_channel_types()
    for channel, kind, position in zip(placed["chs"], types, channel_positions(info), strict=True):
        if kind == "eeg":
            channel["loc"][:3] = position
            channel["loc"][3:] = np.nan_to_num(channel["loc"][3:])
            channel["coord_frame"] = mne.io.constants.FIFF.FIFFV_COORD_HEAD
    if {"mag", "grad"} & set(types):
        placed["dev_head_t"] = device_to_head(info)
    return placed


def device_to_head(info: mne.Info) -> mne.Transform:
    """Return the measured place of the helmet or, without one, a typical place."""
    measured = info["dev_head_t"]
    if measured is not None and not np.allclose(measured["trans"], np.eye(4)):
        return measured
    return mne.Transform("meg", "head", mne.transforms.translation(*_helmet_shift(info)))


def _helmet_shift(info: mne.Info) -> Points:
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    points = np.array([info["chs"][pick]["loc"][:3] for pick in picks]).reshape(-1, 3)
    points = points[np.nan_to_num(points).any(axis=1)]
    if _is_vectorview(info) or len(points) < 50:
        return HELMET_LIFT
    # The least-squares sphere, from |p|^2 = 2 p.c + constant.
    design = np.column_stack([2 * points, np.ones(len(points))])
    return HEAD_CENTRE - np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]


def _is_vectorview(info: mne.Info) -> bool:
    return any(re.fullmatch(r"MEG ?\d{3}[123]", name) for name in info["ch_names"])


def _cap(names: Sequence[str]) -> str:
    """Tell caps whose names are not 10-05 names, though some (BioSemi's C3) look like them."""
    present = set(names)
    for name, cap in (("H32", "biosemi256"), ("E32", "biosemi160"), ("D32", "biosemi128")):
        if {"B32", name} <= present:
            return cap
    if {"E1", "E128"} <= present:
        return "GSN-HydroCel-257" if "E256" in present else "GSN-HydroCel-129"
    return TEMPLATE


@cache
def _template(cap: str) -> dict[str, Points]:
    montage = mne.channels.make_standard_montage(cap)
    to_head = mne.channels.compute_native_head_t(montage, verbose="error")
    places = montage.get_positions()["ch_pos"]
    template = {name: mne.transforms.apply_trans(to_head, at) for name, at in places.items()}
    for name, nearest in {"A1": "T9", "A2": "T10", "M1": "TP9", "M2": "TP10"}.items():
        if nearest in template:
            template.setdefault(name, template[nearest])
    return template


def _named_electrodes(info: mne.Info) -> dict[str, str]:
    names = {standard_name(name): name for name in _of_type(info, "eeg")}
    if _cap(list(names)) != TEMPLATE:
        return {}
    return {name: own for name, own in names.items() if name in _template(TEMPLATE)}


def _of_type(info: mne.Info, *kinds: str) -> list[str]:
    typed = zip(info["ch_names"], info.get_channel_types(), strict=True)
    return [name for name, kind in typed if kind in kinds]


def _cosines(info: mne.Info, names: Sequence[str], electrodes: Sequence[str]) -> Points:
    """Return how nearly each channel lies in each electrode's direction from the head's centre."""
    # A typical place for the helmet, so that one helmet gives every subject the same sensors.
    typical = info.copy()
    typical["dev_head_t"] = None
    here = channel_positions(typical)[[info["ch_names"].index(name) for name in names]]
    there = np.array([_template(TEMPLATE)[name] for name in electrodes])
    here, there = (points - HEAD_CENTRE for points in (here, there))
    lengths = np.outer(np.linalg.norm(here, axis=1), np.linalg.norm(there, axis=1))
    return np.nan_to_num(here @ there.T / lengths, nan=-1.0)


def _ten_twenty(info: mne.Info) -> list[str]:
    from scipy.optimize import linear_sum_assignment

    named = _named_electrodes(info)
    if set(TEN_TWENTY) <= set(named):
        return [named[name] for name in TEN_TWENTY]
    own = {standard_name(name): name for name in info["ch_names"]}
    if set(VECTORVIEW_TEN_TWENTY.values()) <= set(own):
        return [own[name] for name in VECTORVIEW_TEN_TWENTY.values()]
    names = _of_type(info, "mag") or _of_type(info, "grad")
    if not names and len(named) < 3:
        names = _of_type(info, "eeg")
    if len(names) >= len(TEN_TWENTY):
        cosines = _cosines(info, names, TEN_TWENTY).T
        electrodes, nearest = linear_sum_assignment(cosines, maximize=True)
        if cosines[electrodes, nearest].min() > np.cos(np.radians(30)):
            return [names[index] for index in nearest]
    raise InputError(
        f"data.channels=ten_twenty needs {listing(n for n in TEN_TWENTY if n not in named)}, which "
        f"the recording lacks. It has {listing(info['ch_names'], 70)}. List the channels to use, "
        "take all with data.channels=null, or name them with data.channel_names."
    )


def _region(info: mne.Info, region: str) -> list[str]:
    named, inside = _named_electrodes(info), REGIONS[region].fullmatch
    chosen = [own for name, own in named.items() if inside(name)]
    names = _of_type(info, "mag", "grad") or (_of_type(info, "eeg") if len(named) < 3 else [])
    if names and not chosen:
        electrodes = list(_template(TEMPLATE))
        chosen = [
            name
            for name, cosines in zip(names, _cosines(info, names, electrodes), strict=True)
            if cosines.max() > 0 and inside(electrodes[cosines.argmax()])
        ]
    if not chosen:
        raise InputError(
            f"data.channels={region} selects none of {listing(info['ch_names'], 70)}, by name or "
            "by position. List the channels to use, or name them with data.channel_names."
        )
    return chosen
