"""Bare arrays as recordings, described by ``data.variables`` and ``data.axes``."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.io.events.names import UNNAMED
from bistable_dl.io.events.triggers import runs_as_events
from bistable_dl.io.formats import matfile
from bistable_dl.io.formats.containers import Array, arrays_in
from bistable_dl.io.opened import Opened, SettingNeededError, check_fits
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.tabular.values import as_text
from bistable_dl.trials import natural_key

# What each role's array is commonly called, for the guess that inspect proposes.
_NAMES = {
    "sfreq": r"fs|s_?freq|s_?rate|sampl\w*(rate|freq\w*)|rate|fsample",
    "subjects": r"sub(j|ject)?s?(_?ids?)?|participants?|persons?|people|groups?",
    "onsets": r"pos|onsets?|samples?|latency|latencies|trial|trig\w*|starts?",
    "channel_names": r"\w*(ch|clab|name|electrode)\w*",
    "labels": r"y\w*|\w*(label|class|target|condition)\w*",
}


def _variables(options: ReadOptions) -> dict[str, str]:
    given = (options.variables or {}).items()
    return {
        role: str(name).removesuffix(".npy").replace("/", ".").strip(".") for role, name in given
    }


def _npy_files(path: Path, variables: Mapping[str, str]) -> dict[str, Path]:
    """Return each name's file, if ``path`` is the signal's: ``S01_X.npy`` has ``S01_y.npy``."""
    parts = re.fullmatch(rf"(.*[-_. ])?{re.escape(variables['signal'])}([-_. ].*)?", path.stem)
    if not parts:
        return {}
    files = {
        n: path.with_name(f"{parts[1] or ''}{n}{parts[2] or ''}.npy") for n in variables.values()
    }
    return {n: file if file.is_file() else path.with_name(f"{n}.npy") for n, file in files.items()}


def files(options: ReadOptions, path: Path) -> list[Path]:
    others = _npy_files(path, _variables(options)) if path.suffix.lower() == ".npy" else {}
    return [path, *(file for file in others.values() if file.is_file() and file != path)]


def _arrays(path: Path, options: ReadOptions, roles: Sequence[str]) -> dict[str, Array]:
    """Return the arrays of those roles that ``data.variables`` has."""
    every = _variables(options)
    variables = {role: name for role, name in every.items() if role in roles}
    if path.suffix.lower() == ".npy":
        beside = _npy_files(path, every).items()
        found = {name: arrays_in(file)[file.stem] for name, file in beside if file.is_file()}
    else:
        found = arrays_in(path, list(variables.values()))
    for role, name in variables.items():
        if name not in found:
            there = catalogue([path, *sorted(path.parent.glob("*.npy"))])
            raise InputError(
                f"data.variables.{role}={name!r} is not in {path}.{suggestion(name, there)} "
                f"The arrays are: {described(there)}."
            )
    return {role: found[name] for role, name in variables.items()}


def holds_signal(options: ReadOptions, path: Path) -> bool:
    """Tell the files that have the signal. A MATLAB file is judged without being loaded."""
    variables = _variables(options)
    if path.suffix.lower() == ".npy":
        return bool(_npy_files(path, variables))
    if path.suffix.lower() == ".mat":
        return variables["signal"].split(".")[0] in {v.name for v in matfile.variables(path)}
    return variables["signal"] in arrays_in(path)


def subjects(options: ReadOptions, path: Path) -> list[str]:
    if "subjects" not in _variables(options):
        return []
    ids = _texts(_arrays(path, options, ["subjects"])["subjects"].read())
    if "" in ids:
        raise InputError(f"{path}: data.variables.subjects has a trial without a subject.")
    return sorted(set(ids), key=natural_key)


def _texts(values: NDArray[Any]) -> list[str]:
    flat = np.ravel(values)
    return [as_text(x) for x in (np.char.decode(flat, "utf-8") if flat.dtype.kind == "S" else flat)]


def open_arrays(path: Path, options: ReadOptions, part: int | None) -> Opened:
    arrays = _arrays(path, options, list(_variables(options)))
    if options.axes is None:
        raise SettingNeededError(
            f"Its signal is {arrays['signal']}. Give the order of its axes in data.axes, such as "
            "[trial,channel,time] or [time,channel].",
            axes=_likely_axes(arrays),
        )
    values = {role: array.read() for role, array in arrays.items()}
    signal, notes = _ordered(values["signal"], list(options.axes)), list[str]()
    sfreq = _rate(values, options)
    names = [f"ch{number}" for number in range(1, signal.shape[-2] + 1)]
    if "channel_names" in values:
        names = _counted("channel_names", _texts(values["channel_names"]), len(names), "channels")
    if len(names) > signal.shape[-1] and "channel_names" not in values:
        doubt = (
            f"data.axes={list(options.axes)} gives {len(names):,} channels of {signal.shape[-1]} "
            "samples. Are channel and time the other way round?"
        )
        if len(names) > min(8 * signal.shape[-1], 512) and options.channel_names is None:
            raise InputError(f"{doubt} If not, name the channels in data.channel_names.")
        notes.append(doubt)
    if signal.ndim == 3:
        rows, events = _trials(values, len(signal), part)
        signal = signal[rows]
        events["onset"] = rows * signal.shape[-1] / sfreq
    else:
        events = _continuous(values, signal.shape[-1], sfreq, path, options, notes)
    check_fits(path, 2 * 8.0 * signal.size)
    info, data = mne.create_info(names, sfreq, "eeg"), np.array(signal, dtype=float)
    if data.ndim == 3:
        signals = mne.EpochsArray(data, info, tmin=_first_time(data.shape[-1], sfreq, options))
    else:
        signals = mne.io.RawArray(data, info)
    return Opened(signals, notes, events=events, unitless=set(range(len(names))))


def _first_time(n_times: int, sfreq: float, options: ReadOptions) -> float:
    """Trials start at 0, or at a negative ``data.tmin`` whose window is the whole of them."""
    tmin, tmax = options.named_window()
    if tmin is None or tmin >= 0:
        return 0.0
    if tmax is not None and abs((tmax - tmin) * (options.sfreq or sfreq) - n_times) > 1.5:
        raise InputError(
            f"Its trials last {n_times / sfreq:g} s and do not state their start. A negative "
            "data.tmin is the time of their first sample, so leave data.tmax out."
        )
    return tmin * (options.sfreq or sfreq) / sfreq


def _ordered(signal: NDArray[Any], axes: list[str]) -> NDArray[Any]:
    """Return ``(trials, channels, times)``, or ``(channels, times)``."""
    if signal.dtype.kind not in "iuf" or not signal.size:
        raise InputError(f"data.variables.signal holds {signal.size} of {signal.dtype}: no signal.")
    shaped = signal.squeeze() if signal.ndim > len(axes) else signal
    if shaped.ndim != len(axes):
        raise InputError(
            f"data.axes={axes} does not fit a signal of shape {signal.shape}. For one channel or "
            "a continuous signal, leave out channel or trial."
        )
    if "channel" not in axes:
        shaped, axes = shaped[..., None], [*axes, "channel"]
    return shaped.transpose([axes.index(a) for a in ("trial", "channel", "time") if a in axes])


def _rate(values: Mapping[str, NDArray[Any]], options: ReadOptions) -> float:
    if "sfreq" not in values:
        if options.sfreq is None:
            raise InputError("Give its rate in data.sfreq, or the array with it in data.variables.")
        return float(options.sfreq)
    rates = np.unique(values["sfreq"])
    if len(rates) != 1 or rates.dtype.kind not in "iuf" or not 1 <= rates[0] <= 1e6:
        raise InputError(f"data.variables.sfreq holds {listing(rates, 3)}, not one rate in Hz.")
    return float(rates[0])


def _counted(role: str, values: list[str], count: int, what: str) -> list[str]:
    if len(values) != count:
        raise InputError(
            f"data.variables.{role} has {len(values):,} values for {count:,} {what}. Check it, and "
            "the order in data.axes."
        )
    return values


def _labels(labels: NDArray[Any], count: int, what: str, first: int = 0) -> list[str]:
    """Return a name for each of ``count``. One-hot labels are numbered from ``first``."""
    table = labels.squeeze()
    if table.ndim == 2 and count in table.shape and table.dtype.kind in "biuf":
        table = table if len(table) == count else table.T
        if not (np.isin(table, (0, 1)).all() and (table.sum(axis=1) <= 1).all()):
            raise InputError(
                f"data.variables.labels has {table.shape[1]} columns that are not one-hot. Save "
                "the one with the classes as an array of its own."
            )
        labels = np.where(table.any(axis=1), table.argmax(axis=1) + first, np.nan)
    names = _texts(labels.astype(int) if labels.dtype == bool else labels)
    return _counted("labels", names * count if len(names) == 1 else names, count, what)


def _trials(
    values: Mapping[str, NDArray[Any]], count: int, part: int | None
) -> tuple[NDArray[np.intp], pd.DataFrame]:
    if "onsets" in values:
        raise InputError("data.variables.onsets needs a continuous signal, not one of trials.")
    rows = np.arange(count)
    if "subjects" in values:
        ids = _texts(values["subjects"])
        ids = _counted("subjects", ids * count if len(ids) == 1 else ids, count, "trials")
        rows = np.flatnonzero(np.array(ids) == sorted(set(ids), key=natural_key)[part or 0])
    names = _labels(values["labels"], count, "trials") if "labels" in values else ["trial"] * count
    events = [names[row] or UNNAMED for row in rows]
    return rows, pd.DataFrame({"onset": 0.0, "duration": 0.0, "event": events})


def _continuous(
    values: Mapping[str, NDArray[Any]],
    length: int,
    sfreq: float,
    path: Path,
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame | None:
    if "subjects" in values and len(np.unique(values["subjects"])) > 1:
        raise InputError("A continuous signal has one subject, and data.variables.subjects more.")
    if "onsets" not in values:
        if "labels" not in values:
            return None
        words = _labels(values["labels"], length, "samples (or give data.variables.onsets)")
        return runs_as_events(words, sfreq, options)
    onsets, unit = np.ravel(values["onsets"]).astype(float), options.time_unit or "samples"
    if unit != "samples":
        onsets = onsets * sfreq / {"s": 1, "ms": 1e3, "us": 1e6}[unit]
    elif path.suffix.lower() == ".mat" and (onsets >= 1).all():
        onsets = onsets - 1
        notes.append("Onsets were counted from 1, as MATLAB does.")
    crowded = len(onsets) > 3 and np.median(np.diff(np.sort(onsets))) < 0.05 * sfreq
    whole = options.time_unit or not (
        (onsets % 1).any() or (crowded and onsets.max() < length / 20)
    )
    if not whole or not 2 * np.count_nonzero((onsets >= 0) & (onsets < length)) > len(onsets):
        raise InputError(
            f"Its onsets run from {onsets.min():g} to {onsets.max():g}, in a signal of {length:,} "
            "samples. If they are not samples, set data.time_unit to s or ms."
        )
    names = ["stimulus"] * len(onsets)
    if "labels" in values:
        names = _labels(values["labels"], len(onsets), "onsets")
    events = [name or UNNAMED for name in names]
    return pd.DataFrame({"onset": onsets / sfreq, "duration": 0.0, "event": events})


def catalogue(paths: Sequence[Path]) -> dict[str, Array]:
    """Return the arrays of the first file or, if that is a ``.npy``, of all those beside it."""
    if paths[0].suffix.lower() != ".npy":
        return arrays_in(paths[0])
    beside = [path for path in paths if path.parent == paths[0].parent and path.suffix == ".npy"]
    found = {name: array for path in beside for name, array in arrays_in(path).items()}
    # Of S01_X and S02_X, the name is the part without the number.
    short: dict[str, Array] = {}
    for name, array in found.items():
        short.setdefault(re.sub(r"^\D*\d+[-_. ]|[-_. ][^-_. ]*\d+$", "", name), array)
    return short if len(short) < len(found) else found


def described(arrays: Mapping[str, Array]) -> str:
    return listing((f"{name} ({array})" for name, array in arrays.items()), 40)


def likely_settings(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Guess ``variables`` and ``axes`` from names and shapes; nothing if no array is a signal."""
    signals = {n: a for n, a in arrays.items() if a.kind in "iuf" and len(_long(a)) in (2, 3)}
    if not signals:
        return {}
    variables = {"signal": (name := max(signals, key=lambda name: signals[name].size))}
    shape = _long(signals[name])

    def fits(role: str, array: Array) -> bool:
        if role == "sfreq" or array.kind == "O":
            return array.size == 1 and array.kind in "iuf"
        if role == "channel_names":
            return array.kind in "SU" and array.size in shape
        if role == "onsets":
            return len(shape) == 2 and array.kind in "iuf" and 1 < array.size < max(shape)
        counts = [arrays[variables["onsets"]].size] if "onsets" in variables else shape
        return bool({*counts} & {*array.shape}) and len(_long(array)) <= 1 + (role == "labels")

    for role, usual in _NAMES.items():
        free = [
            n for n, array in arrays.items() if n not in variables.values() and fits(role, array)
        ]
        called = [n for n in free if re.fullmatch(usual, n.rpartition(".")[2], re.IGNORECASE)]
        if found := called or (free if role == "labels" else []):
            variables[role] = found[0]
    return {
        "variables": variables,
        "axes": _likely_axes({r: arrays[n] for r, n in variables.items()}),
    }


def _long(array: Array) -> list[int]:
    return [length for length in array.shape if length > 1]


def _likely_axes(arrays: Mapping[str, Array]) -> list[str]:
    """Trials are as many as the labels, and channels as their names or else fewer than samples."""
    shape, axes = _long(arrays["signal"]), dict[int, str]()

    def place(axis: str, lengths: Sequence[int], otherwise: int) -> None:
        free = [index for index in range(len(shape)) if index not in axes]
        axes[next((i for i in free if shape[i] in lengths), free[otherwise])] = axis

    if len(shape) > 2:
        place("trial", _long(arrays["labels"])[:1] if "labels" in arrays else [], 0)
    if len(shape) > 1:
        fewest = min(length for index, length in enumerate(shape) if index not in axes)
        place("channel", [arrays["channel_names"].size if "channel_names" in arrays else fewest], 0)
    return [axes.get(index, "time") for index in range(len(shape))]
