"""Putting opened signals right: names, units, rate, CTF grade and gaps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.channel_names import standard_name
from bistable_dl.io.channels import device_to_head
from bistable_dl.io.clocks import Clock, Start
from bistable_dl.io.opened import Opened, SettingNeededError, Signals, check_fits, extent
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.units import UNITS, parse_unit

TYPES_IN = {
    "V": ("eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs"),
    "T": ("mag", "grad", "ref_meg"),
}
# The least, a usual and the greatest standard deviation of a median channel. The limits are wide
# enough for averages and for unfiltered recordings, and mostly closer than a wrong prefix.
AMPLITUDES = {"eeg": (1e-7, 2e-5, 4e-3), "mag": (1e-15, 5e-13, 1e-8), "grad": (1e-14, 5e-12, 1e-7)}


def set_names(opened: Opened, options: ReadOptions) -> None:
    """Give every channel its standard name, or the user's."""
    signals, given = opened.signals, options.channel_names
    old = list(signals.ch_names)
    new = [standard_name(name) for name in old]
    opened.typed |= {index for index, name in enumerate(old) if name.upper().startswith("EEG ")}
    if isinstance(given, Mapping):
        for name, replacement in given.items():
            # A study's caps may differ, so a name need not be in every file.
            if (index := position_of(str(name), old)) is not None:
                new[index] = standard_name(replacement)
    elif given is not None:
        brain = [i for i, kind in enumerate(signals.get_channel_types()) if kind != "stim"]
        if len(given) not in (len(old), len(brain)):
            raise InputError(
                f"data.channel_names lists {len(given)} names for {len(old)} channels: "
                f"{listing(old)}."
            )
        places = range(len(old)) if len(given) == len(old) else brain
        for index, name in zip(places, given, strict=True):
            new[index] = standard_name(name)
    for index, name in enumerate(new):
        if (first := new.index(name)) != index:
            raise InputError(
                f"The channels {old[first]!r} and {old[index]!r} are both {name}. Rename one, as "
                f"in 'data.channel_names={{{old[index]}:other}}'."
            )
    if changed := {a: b for a, b in zip(old, new, strict=True) if a != b}:
        signals.rename_channels(changed)


def position_of(name: str, names: list[str]) -> int | None:
    """Return where a channel is among others, however it is spelled."""
    if name in names:
        return names.index(name)
    spellings = [standard_name(other).lower() for other in names]
    wanted = standard_name(name).lower()
    return spellings.index(wanted) if wanted in spellings else None


def retype(signals: Signals, types: Mapping[str, str]) -> None:
    """Change channels' types, without the projectors that would forbid it."""
    if types:
        stale = [
            index
            for index, projector in enumerate(signals.info["projs"])
            if not projector["active"] and set(projector["data"]["col_names"]) & set(types)
        ]
        if stale:
            signals.del_proj(stale)
        signals.set_channel_types(dict(types), on_unit_change="ignore")


def set_units(opened: Opened, options: ReadOptions, label: Any) -> None:
    """Rescale channels whose unit the reader got wrong, or that the user states."""
    types = np.array(opened.signals.get_channel_types())
    scales = np.broadcast_to(opened.scales, types.shape)
    wanted = scales.copy()
    for index, scale in opened.stated.items():
        if types[index] != "stim":
            wanted[index] = scale
    if unit := parse_unit(options.unit or ""):
        wanted[np.isin(types, TYPES_IN[unit[0]])] = unit[1]
    if not np.allclose(factors := wanted / scales, 1.0, atol=0):
        signals = _loaded(opened.signals, label)
        signals.apply_function(lambda x: x * factors[:, None], picks="all", channel_wise=False)
        opened.scales = wanted


def _loaded(signals: Signals, label: Any) -> Signals:
    check_fits(label, 3 * 8.0 * len(signals.ch_names) * extent(signals))
    return signals.load_data()


def excerpts(signals: Signals, count: int = 3) -> NDArray[np.float64]:
    """Return ``(count, channels, times)``: seconds or epochs from the start to the very end."""
    if isinstance(signals, mne.BaseEpochs):
        rows = np.unique(np.linspace(0, len(signals.events) - 1, count).astype(int))
        return np.asarray(signals.get_data(picks="all", item=rows))
    length = min(signals.n_times, max(round(signals.info["sfreq"]), 2), 5000)
    starts = np.unique(np.linspace(0, signals.n_times - length, count).astype(int))
    return np.array([signals.get_data("all", int(at), int(at + length)) for at in starts])


def spreads(pieces: NDArray[np.float64], drift: bool = False) -> NDArray[np.float64]:
    """Return the standard deviation along the last axis, by default about a straight line."""
    with np.errstate(all="ignore"):
        ramp = np.linspace(-1, 1, pieces.shape[-1])
        centred = pieces - pieces.mean(axis=-1, keepdims=True)
        line = 0 if drift else (centred @ ramp)[..., None] * ramp / (ramp @ ramp)
        return np.where(np.ptp(pieces, axis=-1) == 0, 0.0, (centred - line).std(axis=-1))


def amplitudes(
    pieces: NDArray[np.float64], types: list[str], drift: bool = True
) -> dict[str, float]:
    """Return each type's median standard deviation, over channels that are not flat or NaN."""
    spread = spreads(pieces, drift)
    spread[spread == 0] = np.nan
    of_type = {kind: spread[:, np.array(types) == kind] for kind in dict.fromkeys(types)}
    usable = {kind: values[np.isfinite(values)] for kind, values in of_type.items()}
    return {kind: float(np.median(values)) for kind, values in usable.items() if values.size}


def check_amplitudes(opened: Opened, options: ReadOptions) -> None:
    """Refuse amplitudes that no head produces, unless the user has stated the unit."""
    types = opened.signals.get_channel_types()
    pieces = excerpts(opened.signals)
    for kind, amplitude in amplitudes(pieces, types).items():
        least, usual, most = AMPLITUDES.get(kind, (0, 0, np.inf))
        if least <= amplitude <= most:
            continue
        # A DC amplifier's drift can be a thousand times its signal, and says nothing of the unit.
        steady = amplitudes(pieces, types, drift=False).get(kind, amplitude)
        amplitude = steady if amplitude > 10 * steady > 1e-6 * amplitude else amplitude
        if least <= amplitude <= most:
            continue
        base = "V" if kind == "eeg" else "T"
        found = f"{kind} amplitudes are about {amplitude:.2g} {base}, where {usual:g} is usual"
        if options.unit is not None:
            opened.notes.append(f"With data.unit={options.unit}, {found}.")
            continue
        stored = amplitude / np.broadcast_to(opened.scales, len(types))[types.index(kind)]
        scales = {u: p[1] for u in UNITS if (p := parse_unit(u)) and p[0] == base}
        likely = min(scales, key=lambda unit: abs(np.log(stored * scales[unit] / usual)))
        raise SettingNeededError(
            f"Its {found}. Set data.unit to the unit of the stored numbers ({listing(scales)}); "
            f"data.unit={likely} fits best. With data.unit set, any amplitude is accepted.",
            unit=likely,
        )


def set_rate(opened: Opened, options: ReadOptions, label: Any) -> None:
    """Give the signals the rate that the user states. Events stay on their samples."""
    signals, stated = opened.signals, opened.signals.info["sfreq"]
    if options.sfreq is None or np.isclose(options.sfreq, stated, rtol=1e-9):
        if not 1 <= stated <= 1e6:
            raise InputError(f"It states a rate of {stated:g} Hz. Give the true one in data.sfreq.")
        return
    opened.notes.append(f"The file states {stated:g} Hz; data.sfreq makes it {options.sfreq:g} Hz.")
    stretch, data = stated / options.sfreq, _loaded(signals, label).get_data("all")
    fields = signals.info.to_json_dict()
    for key in ("sfreq", "lowpass", "highpass"):
        fields[key] /= stretch
    info = mne.Info.from_json_dict(fields | {"sfreq": float(options.sfreq)})
    if isinstance(signals, mne.BaseEpochs):
        opened.signals = mne.EpochsArray(data, info, tmin=signals.tmin * stretch, proj=False)
    else:
        marks = signals.annotations
        onsets = (marks.onset - signals.first_time) * stretch
        opened.signals = mne.io.RawArray(data, info).set_annotations(
            mne.Annotations(onsets, marks.duration * stretch, marks.description)
        )
    if opened.events is not None:
        opened.events[["onset", "duration"]] *= stretch
    if opened.start:
        opened.start = Start(opened.start.stamp, opened.start.pace * stretch)
    if opened.clock:
        opened.clock = Clock(opened.clock.real * stretch, opened.clock.stored * stretch)


def set_helmet(opened: Opened, options: ReadOptions) -> None:
    """Bring CTF data to one compensation grade, and place a helmet that has no head position."""
    signals = opened.signals
    if not {"mag", "grad"} & set(signals.get_channel_types()):
        return
    signals.info["dev_head_t"] = device_to_head(signals.info)
    grade = signals.compensation_grade or 0
    if grade == options.ctf_grade or not (signals.info["comps"] or grade):
        return
    try:
        if isinstance(signals, mne.BaseEpochs):
            raise ValueError("epochs keep the grade that they were cut with")
        signals.apply_gradient_compensation(options.ctf_grade)
    except (ValueError, RuntimeError) as error:
        raise SettingNeededError(
            f"It has CTF compensation grade {grade}, and cannot be brought to grade "
            f"{options.ctf_grade}: {error}. Set data.ctf_grade={grade} for the whole study.",
            ctf_grade=grade,
        ) from error
    opened.notes.append(f"CTF compensation was changed from grade {grade} to {options.ctf_grade}.")
