"""Which channels are brain signal: by their stated type, their name, and what they look like."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import mne
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import listing, suggestion
from bistable_dl.io.calibration import excerpts, position_of, retype, spreads
from bistable_dl.io.channel_names import is_electrode, other_by_name, type_from_name
from bistable_dl.io.channels import BRAIN_TYPES
from bistable_dl.io.opened import Opened, SettingNeededError, Signals
from bistable_dl.io.recording import ReadOptions, several

Samples = NDArray[np.float64]

# How far an unknown channel's amplitude may lie outside the electrodes', and how far apart the
# amplitudes of a table's numbered columns may be, before the user is asked.
UNLIKE, FAR_APART = 5.0, 100.0


def set_types(opened: Opened, options: ReadOptions) -> None:
    """Retype channels whose names show that they are not EEG, then apply the user's types."""
    signals, given = opened.signals, options.channel_types
    old = dict(zip(signals.ch_names, signals.get_channel_types(), strict=True))
    new, chosen = dict(old), _chosen(signals, options)
    for index, (name, kind) in enumerate(old.items()):
        told = type_from_name(name)
        if not told and name not in chosen and (index in opened.others or other_by_name(name)):
            told = "misc"
        if told and (kind == "eeg" or (kind == "misc" and told in ("eog", "ecg"))):
            new[name] = told
        elif isinstance(given, str) and not told and kind in (*BRAIN_TYPES, "misc"):
            new[name] = given
    inferred = {n: k for n, k in new.items() if old[n] == "eeg" and k not in ("eeg", given)}
    for name in several(options.event_channel):
        if (at := position_of(str(name), list(old))) is not None:
            own = signals.ch_names[at]
            new[own] = "stim" if old[own] in BRAIN_TYPES and _is_free(own, new) else new[own]
            inferred.pop(own, None)
    for name, kind in given.items() if isinstance(given, Mapping) else ():
        if (at := position_of(str(name), list(old))) is None:
            opened.notes.append(
                f"data.channel_types names {name!r}, which is not here.{suggestion(name, old)}"
            )
        else:
            new[signals.ch_names[at]] = kind
            inferred.pop(signals.ch_names[at], None)
    if inferred:
        told = listing((f"{name} ({kind})" for name, kind in inferred.items()), 60)
        opened.notes.append(f"Typed by name: {told}; data.channel_types overrides this.")
    retype(signals, {name: kind for name, kind in new.items() if kind != old[name]})


def _is_free(name: str, types: Mapping[str, str]) -> bool:
    return types[name] in (*BRAIN_TYPES, "misc")


def _chosen(signals: Signals, options: ReadOptions) -> set[str]:
    """Return the channels that the user, or a saved decoder, has named as signal."""
    types = options.channel_types if isinstance(options.channel_types, Mapping) else ()
    names = list(signals.ch_names)
    exact = {*options.named_channels(), *map(str, types)}
    places = (position_of(name, names) for name in exact - set(names))
    return exact.intersection(names) | {names[at] for at in places if at is not None}


def screen(opened: Opened, options: ReadOptions, events: pd.DataFrame) -> None:
    """Take out the EEG channels that look like something else, and ask about those in doubt.

    An electrode's name is evidence enough. One of a numbered series must not be a counter or a
    few levels. Any other must also resemble the rest, and not be a copy of the events.
    """
    signals, chosen = opened.signals, _chosen(opened.signals, options)
    names, types = signals.ch_names, signals.get_channel_types()
    eeg = [index for index, kind in enumerate(types) if kind == "eeg"]
    unsure = [i for i in eeg if not is_electrode(names[i]) and names[i] not in chosen]
    if not eeg:
        return
    pieces = excerpts(signals, 5)
    _note_wired_electrodes(opened, sorted(set(eeg) - set(unsure)), pieces, events)
    if not unsure:
        return
    series = _series([names[index] for index in eeg])
    strangers = [index for index in unsure if names[index] not in series]
    suspects = [
        index
        for index in unsure
        if index in strangers or index in opened.unitless or _is_odd(pieces[:, index].ravel())
    ]
    found = {}
    for index, x in zip(suspects, _samples(signals, suspects), strict=True):
        # A dead channel of a series is a bad channel, which data.bad_channels deals with.
        dead = index not in strangers and not np.ptp(np.nan_to_num(x))
        alone = index in strangers and len(strangers) < len(eeg)
        if not dead and (look := _look(x) or (alone and _follows(x, events, signals))):
            found[index] = look
    if len(found) == len(eeg):
        return
    if found:
        told = listing((f"{names[index]} ({look})" for index, look in found.items()), 60)
        opened.notes.append(
            f"Left out by their look: {told}. data.channel_types overrides this, and "
            "data.event_channel reads events from one."
        )
        retype(signals, {names[index]: "misc" for index in found})
    rest = [index for index in eeg if index not in found]
    sizes = dict(zip(rest, np.nan_to_num(np.median(spreads(pieces[:, rest]), axis=0)), strict=True))
    _settle_doubt(opened, options, sizes, [index for index in strangers if index in rest])


def _note_wired_electrodes(
    opened: Opened, electrodes: Sequence[int], pieces: Samples, events: pd.DataFrame
) -> None:
    """Point out an electrode's input that a trigger line or a light sensor was plugged into."""
    still = [index for index in electrodes if (np.diff(pieces[:, index]) == 0).mean() > 0.8]
    if 2 * len(still) >= len(electrodes):
        return
    samples = zip(still, _samples(opened.signals, still), strict=True)
    wired = [i for i, x in samples if _look(x) and _follows(x, events, opened.signals)]
    if wired:
        opened.notes.append(
            f"Kept as EEG, though a copy of the events that may give the class away: "
            f"{listing(opened.signals.ch_names[index] for index in wired)}. data.channel_types or "
            "data.channels leaves it out."
        )


def _settle_doubt(
    opened: Opened, options: ReadOptions, sizes: Mapping[int, float], strangers: Sequence[int]
) -> None:
    names, words = opened.signals.ch_names, {name.lower() for name in options.named_channels()}
    if isinstance(options.channel_types, str) or (words and not words & {"eeg", "data"}):
        return
    known = [size for index, size in sizes.items() if index not in strangers and size]
    strangers = [index for index in strangers if index not in opened.typed] if known else []
    doubtful = [
        index
        for index in strangers
        if index in opened.unitless or not min(known) / UNLIKE < sizes[index] < UNLIKE * max(known)
    ]
    why = "has no electrode's name, and nothing else shows it to be EEG"
    bare = {i: s for i, s in sizes.items() if s and i in opened.unitless}
    bare = {index: size for index, size in bare.items() if not is_electrode(names[index])}
    if not doubtful and bare and max(bare.values()) > FAR_APART * min(bare.values()):
        usual = float(np.quantile(list(bare.values()), 0.5, method="higher"))
        doubtful = [i for i, size in bare.items() if not 0.1 < size / usual < 10]
        why = "differs from the other columns in size by far"
    if doubtful:
        misc = {names[index]: "misc" for index in doubtful}
        raise SettingNeededError(
            f"{'Each of ' * (len(misc) > 1)}{listing(misc)} {why}. List the channels to use in "
            f"data.channels, or say what it is in data.channel_types (eeg, eog or misc).",
            channel_types=misc,
        )
    if strangers:
        opened.notes.append(
            f"Kept as EEG, though not named like electrodes: {listing(names[i] for i in strangers)}"
            ". data.channel_types or data.channels leaves them out."
        )


def _series(names: Sequence[str]) -> set[str]:
    """Return the numbered names that make up a cap, such as ``E1`` to ``E128``."""
    stems = {name: re.sub(r"\d+", "#", name) for name in names if re.search(r"\d", name)}
    counts, electrodes = Counter(stems.values()), sum(map(is_electrode, names))
    # A few numbered inputs beside a cap of named electrodes are not part of it.
    least = max(2, min(8, electrodes + 1))
    return {name for name, stem in stems.items() if counts[stem] >= least or stem == "EEG#"}


def _samples(signals: Signals, picks: Sequence[int]) -> list[Samples]:
    if not picks:
        return []
    data = signals.get_data(list(picks))
    return [x.ravel() for x in (data.swapaxes(0, 1) if data.ndim == 3 else data)]


def _is_odd(x: Samples) -> bool:
    return bool(_look(x)) or np.abs(np.diff(x)).max() > 50 * np.median(np.abs(np.diff(x)))


def _look(x: Samples) -> str:
    """Say what a channel is if it cannot be brain signal, or else return an empty string."""
    if 2 * np.count_nonzero(finite := np.isfinite(x)) < len(x):
        return "mostly empty"
    steps = np.diff(x[finite])
    if len(steps) < 50:
        return ""
    if not steps.any():
        return "constant"
    usual = np.median(steps)
    if (steps >= 0).all() or (usual and np.isclose(steps, usual, rtol=0.02, atol=0).mean() > 0.8):
        return "a counter"
    if (steps == 0).mean() > 0.8:
        return "a few levels" if len(np.unique(x[finite])) <= 32 else "a slow sensor"
    # With noise on top, levels still show as rare jumps that account for all the variance.
    jumps = np.abs(steps) > 10 * np.median(np.abs(steps))
    if jumps.sum() >= 6 and jumps.mean() < 0.1:
        values = pd.Series(x[finite])
        within = values - values.groupby(np.append(0, np.cumsum(jumps))).transform("mean")
        if within.var() < 0.01 * values.var():
            return "a few levels"
    return ""


def _follows(x: Samples, events: pd.DataFrame, signals: Signals) -> str:
    """Tell a channel that does much the same after each event, or each of one name."""
    if isinstance(signals, mne.BaseEpochs):
        trials, names = x.reshape(len(events), -1), events["event"].to_numpy()
    else:
        length = round(signals.info["sfreq"])
        starts = np.rint(events["onset"].to_numpy(float) * signals.info["sfreq"]).astype(int)
        starts -= length // 4
        inside = np.flatnonzero((starts >= 0) & (starts + length <= len(x)))[:2000]
        trials = x[starts[inside, None] + np.arange(length)]
        names = events["event"].to_numpy()[inside]
    for rows in [*(names == name for name in pd.unique(names)), slice(None)]:
        own = np.nan_to_num(trials[rows])
        if len(own) >= 5 and (total := own.var(axis=1).mean()):
            own = own - own.mean(axis=1, keepdims=True)
            # A drift is the same in every window, wherever it is cut.
            ramp = np.linspace(-1, 1, own.shape[1])
            mean = own.mean(axis=0)
            if (mean - ramp * (mean @ ramp) / (ramp @ ramp)).var() > 0.6 * total:
                return "a copy of the events"
    return ""
