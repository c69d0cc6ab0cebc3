"""One recording's signal, from its file to clean samples: channels, filters, ICA, reference."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.channels import BRAIN_TYPES, channel_positions, resolve_channels, with_positions
from bistable_dl.io.opened import Signals, extent
from bistable_dl.preprocessing import spatial
from bistable_dl.preprocessing.artifacts import as_spans, marked_artifacts
from bistable_dl.preprocessing.filters import (
    Filter,
    Signal,
    design_filter,
    filter_spans,
    unbroken_spans,
)
from bistable_dl.preprocessing.ica import artifact_components
from bistable_dl.preprocessing.ocular import regress_eog
from bistable_dl.preprocessing.scaling import type_factors
from bistable_dl.studies.pipeline.limits import check_memory
from bistable_dl.studies.settings import StudySettings, as_list

# In samples. MNE reads in float64, so a whole recording at once would triple memory.
READ_BLOCK = 2**14
MOSTLY_BAD = "most channels are bad or flat (see data.bad_channels)"
_BREAKS = ("bad_gap", "bad_acq_skip")


class UnusableError(InputError):
    """A recording has too little signal to give trials. The rest of its study can go on."""


@dataclass
class Cleaned:
    """``data`` and ``eog`` are ``(channels, times)``, or ``(epochs, channels, times)``.

    ``rate`` is the exact sampling rate, which a rational resampling may leave a few parts in a
    million from ``info["sfreq"]``. ``bad_spans`` are ``(start, stop, name)`` in seconds;
    for epochs, ``artifacts`` marks ``(epochs, times)`` under each name.
    """

    data: Signal
    eog: Signal
    info: mne.Info
    rate: float
    bad_spans: list[tuple[float, float, str]] = field(default_factory=list)
    artifacts: dict[str, NDArray[np.bool_]] = field(default_factory=dict)


class Cleaner:
    """Settles which channels are needed on construction; ``run`` reads only those."""

    def __init__(self, study: StudySettings, signals: Signals, notes: list[str]) -> None:
        self.study, self.signals, self.notes = study, signals, notes
        self.info = signals.info
        if study.eog is not None:
            self.eog = self._named("data.eog", as_list(study.eog))
            self.info = self.info.copy().set_channel_types(
                dict.fromkeys(self.eog, "eog"), on_unit_change="ignore", verbose="error"
            )
        self.types = dict(zip(self.info["ch_names"], self.info.get_channel_types(), strict=True))
        if study.eog is None:
            self.eog = sorted(self._of_type(["eog"]), key=lambda name: "v" not in name.lower())
        self.kept = self._kept()
        self.reference: list[str] = []
        if study.reference not in (None, "average"):
            self.reference = self._named("data.reference", as_list(study.reference))
        if study.ocular in ("orthogonal", "printed", "recording") and not self.eog:
            raise InputError(
                f"data.ocular={study.ocular} needs EOG channels. Name them in data.eog, vertical "
                f"first, or set data.ocular=null. The channels are {listing(self.types, 70)}."
            )
        if "saccades" in as_list(study.artifacts) and not self.eog:
            raise InputError(
                "data.artifacts=saccades needs EOG channels, or others beside the eyes. Name them "
                f"in data.eog. The channels are {listing(self.types, 70)}."
            )
        if study.ocular and not self.eog:
            notes.append("No EOG channel, so no ocular correction; data.eog names them.")

    def _of_type(self, types: Sequence[str]) -> list[str]:
        return [name for name, kind in self.types.items() if kind in types]

    def _named(self, key: str, names: Sequence[str]) -> list[str]:
        try:
            return resolve_channels(self.info, [str(name) for name in names])
        except InputError as error:
            raise InputError(str(error).replace("data.channels", key)) from error

    def _kept(self) -> list[str]:
        if self.study.channels is not None:
            return resolve_channels(self.info, self.study.channels)
        if kept := self._of_type(BRAIN_TYPES):
            return kept
        raise InputError(
            f"No channel is typed EEG or MEG; the types are {listing(set(self.types.values()))}. "
            f"Name the ones to use in data.channels, from {listing(self.types)}."
        )

    def run(self) -> Cleaned:
        """Read, filter, resample, remove ICA components, repair bad channels and re-reference."""
        study = self.study
        wanted = list(dict.fromkeys(self.kept + self.reference))
        uses_eog = study.ocular or study.ica or "eog" in as_list(study.reject)
        uses_eog = uses_eog or "saccades" in as_list(study.artifacts)
        aids = (self.eog if uses_eog else []) + (self._of_type(["ecg"]) if study.ica else [])
        names = list(dict.fromkeys(wanted + self._peers(wanted if study.ica else []) + aids))
        x = self._read(names)
        bad = self._bad(names, x)
        repair = self._triage([name for name in wanted if name in bad])
        if more := [name for name in self._peers(repair) if name not in names]:
            names, x = names + more, np.concatenate([x, self._read(more)], axis=-2)
            bad = self._bad(names, x)
        for row, name in enumerate(names):
            # A dead channel's NaN must not cost the trials of all the others.
            if name in bad or np.isnan(x[..., row, :]).all():
                x[..., row, :] = 0
        design, bad_spans = self._design(), self._bad_spans()
        row_of = {name: row for row, name in enumerate(names)}
        brain = [row_of[name] for name in self.kept if self.types[name] != "eog"]
        eyes = [row_of[name] for name in self.eog if uses_eog]
        marked = marked_artifacts(study.artifacts, x, brain, eyes, self.info, design)
        x = self._filtered(x, design, bad_spans)
        rate = self.info["sfreq"] * design.up / design.down
        if study.ica:
            good = [name for name in self._peers(wanted) if name not in bad]
            self._remove_components(x, row_of, good, rate, bad_spans)
        self._interpolate(x, row_of, repair, bad)
        self._rereference(x, row_of)
        eog = x[..., eyes, :]
        if study.ocular == "recording":
            regress_eog(x, brain, eog, _usable(x, rate, bad_spans))
            self.notes.append("The EOG was regressed out over the whole, unlabelled recording.")
        if x.ndim == 2:
            bad_spans, marked = bad_spans + as_spans(marked, rate), {}
        data = x if names == self.kept else x[..., [row_of[name] for name in self.kept], :]
        return Cleaned(data, eog, self._new_info(), rate, bad_spans, marked)

    def _peers(self, names: Sequence[str]) -> list[str]:
        """All the brain channels of the same types as these."""
        return self._of_type([self.types[n] for n in names if self.types[n] in BRAIN_TYPES])

    def _read(self, names: Sequence[str]) -> Signal:
        signals, picks = self.signals, [self.info["ch_names"].index(name) for name in names]
        epoched = isinstance(signals, mne.BaseEpochs)
        length = extent(signals)
        ratio = (self.study.resample or self.info["sfreq"]) / self.info["sfreq"]
        check_memory(
            4.0 * len(picks) * length * (1 + (5 if self.study.ica else 2) * ratio),
            f"Filtering {len(picks)} channels of {length:,} samples",
            "keep fewer data.channels, lower data.resample, or split the recording",
        )
        if epoched:
            return signals.get_data(picks, verbose="error").astype(np.float32)
        x = np.empty((len(picks), length), np.float32)
        step = READ_BLOCK * max(1, 256 // self.info["nchan"])
        for start in range(0, length, step):
            x[:, start : start + step] = signals.get_data(
                picks, start, min(start + step, length), verbose="error"
            )
        return x

    def _bad(self, names: Sequence[str], x: Signal) -> set[str]:
        if self.study.bad_channels == "keep":
            return set()
        flat = spatial.flat_channels(x)
        return {
            name
            for name, is_flat in zip(names, flat, strict=True)
            if self.types[name] in BRAIN_TYPES and (is_flat or name in self.info["bads"])
        }

    def _triage(self, bad: Sequence[str]) -> list[str]:
        """Take channels that cannot be repaired out of ``kept``, and return those that can."""
        if not bad:
            return []
        if 2 * len(set(bad) & set(self.kept)) > len(self.kept) and (
            self.study.bad_channels == "drop" or 2 * len(bad) > len(self._peers(bad))
        ):
            raise UnusableError(MOSTLY_BAD)
        placed = self._placed()
        repair = [
            name
            for name in bad
            if self.study.bad_channels == "interpolate"
            and self.types[name] in ("eeg", "mag", "grad")
            and name in placed
            and len(placed.intersection(self._peers([name])).difference(bad, self.info["bads"])) > 2
        ]
        lost = [name for name in bad if name not in repair]
        if set(lost) & set(self.reference):
            raise InputError(
                f"data.reference uses {listing(set(lost) & set(self.reference))}, which is bad or "
                "flat. Choose other channels, or set data.bad_channels=keep."
            )
        self.kept = [name for name in self.kept if name not in lost]
        if not self.kept:
            raise UnusableError(MOSTLY_BAD)
        if repair:
            self.notes.append(f"Interpolated the bad or flat channels {listing(repair)}.")
        if lost:
            self.notes.append(f"Dropped the bad or flat channels {listing(lost)}.")
        return repair

    def _placed(self) -> set[str]:
        known = np.isfinite(channel_positions(self.info).sum(axis=1))
        return {name for name, is_known in zip(self.types, known, strict=True) if is_known}

    def _design(self) -> Filter:
        study, sfreq = self.study, self.info["sfreq"]
        low, high = study.band or (None, None)
        if high and high > sfreq / 2:
            self.notes.append(f"No low-pass at {high:g} Hz: the sampling rate is {sfreq:g} Hz.")
        lines = as_list(study.notch)
        if isinstance(study.notch, int | float):
            top = min(sfreq / 2, 0.6 * (study.resample or sfreq), 1.25 * (high or math.inf))
            lines = [k * study.notch for k in range(1, max(1, int(top / study.notch)) + 1)]
        causal = study.phase == "causal"
        return design_filter(sfreq, (low, high), tuple(lines), study.resample, causal)

    def _bad_spans(self) -> list[tuple[float, float, str]]:
        if isinstance(self.signals, mne.BaseEpochs):
            return []
        marks = self.signals.annotations
        starts = marks.onset - self.signals.first_time
        return [
            (start, start + duration, str(name))
            for start, duration, name in zip(starts, marks.duration, marks.description, strict=True)
            if name.lower().startswith("bad")
        ]

    def _filtered(
        self, x: Signal, design: Filter, bad_spans: Sequence[tuple[float, float, str]]
    ) -> Signal:
        finite = _finite(x)
        if x.ndim == 3:
            x[~finite.all(axis=-1)] = np.nan
            return design(x)
        breaks = [
            round(edge * self.info["sfreq"])
            for start, stop, name in bad_spans
            if name.lower() in _BREAKS
            for edge in (start, stop)
        ]
        if not finite.all():
            seconds = np.count_nonzero(~finite) / self.info["sfreq"]
            self.notes.append(f"{seconds:.3g} s hold NaN; the rest was filtered around them.")
        return filter_spans(x, design, unbroken_spans(finite, breaks))

    def _remove_components(
        self,
        x: Signal,
        row_of: dict[str, int],
        good: Sequence[str],
        rate: float,
        bad_spans: Sequence[tuple[float, float, str]],
    ) -> None:
        usable = _usable(x, rate, bad_spans)
        if len(good) < 4 or usable.sum() < 10 * rate:
            self.notes.append("No ICA: it needs 4 good channels and 10 s of signal.")
            return
        aids = [[row_of[name] for name in names] for names in (self.eog, self._of_type(["ecg"]))]
        rows = [row_of[name] for name in good]
        factors = type_factors([self.types[name] for name in good])[:, None]
        fit = np.moveaxis(x, -2, 0)[:, usable]
        if ((self.study.band or [0])[0] or 0) < 1:
            fit = design_filter(rate, (1.0, None))(fit)
        forward = channel_positions(self.info)[[self.info["ch_names"].index(n) for n in good], 1]
        known = forward[np.isfinite(forward)]
        eog, ecg = (fit[aid][~spatial.flat_channels(fit[aid])] if aid else fit[:0] for aid in aids)
        patterns, filters, counts = artifact_components(
            fit[rows] * factors,
            rate,
            as_list(self.study.ica),
            eog=eog,
            ecg=ecg,
            frontal=forward >= (np.quantile(known, 0.7) if len(known) else np.inf),
            n_components=self.study.ica_components,
        )
        x[..., rows, :] -= (patterns / factors) @ ((filters * factors.T) @ x[..., rows, :])
        found = " and ".join(f"{count} for {name}" for name, count in counts.items())
        self.notes.append(f"ICA components removed: {found}.")

    def _interpolate(
        self, x: Signal, row_of: dict[str, int], repair: Sequence[str], bad: set[str]
    ) -> None:
        for kind in dict.fromkeys(self.types[name] for name in repair):
            placed = self._placed()
            targets = [name for name in repair if self.types[name] == kind]
            donors = [n for n in self._of_type([kind]) if n in placed and n not in bad]
            if not donors:
                raise UnusableError(MOSTLY_BAD)
            info = self._info_of(targets + donors, self.info["sfreq"])
            weights = spatial.interpolation_weights(with_positions(info), range(len(targets)))
            x[..., [row_of[n] for n in targets], :] = (
                weights @ x[..., [row_of[n] for n in donors], :]
            )

    def _rereference(self, x: Signal, row_of: dict[str, int]) -> None:
        if self.study.reference is None:
            return
        eeg = [row_of[name] for name in self.kept if self.types[name] == "eeg"]
        if eeg:
            spatial.rereference(x, eeg, [row_of[name] for name in self.reference] or eeg)
        else:
            self.notes.append("No EEG channel is kept, so data.reference changed nothing.")

    def _info_of(self, names: Sequence[str], sfreq: float) -> mne.Info:
        """Sensors and geometry alone: nothing that identifies a person reaches the cache."""
        old = {channel["ch_name"]: channel for channel in self.info["chs"]}
        info = mne.create_info(list(names), sfreq, verbose="error")
        for channel in info["chs"]:
            channel.update(old[channel["ch_name"]], cal=1.0, range=1.0)
        info["dev_head_t"] = self.info["dev_head_t"]
        return info

    def _new_info(self) -> mne.Info:
        info = self._info_of(self.kept, self.study.resample or self.info["sfreq"])
        low, high = self.study.band or (None, None)
        band = {
            "highpass": float(max(low or 0, self.info["highpass"])),
            "lowpass": float(min(high or math.inf, self.info["lowpass"], info["sfreq"] / 2)),
        }
        if any(not projector["active"] for projector in self.info["projs"]):
            self.notes.append("The file's SSP projectors were not applied.")
        return mne.Info.from_json_dict(info.to_json_dict() | band)


def _usable(
    x: Signal, rate: float, bad_spans: Sequence[tuple[float, float, str]]
) -> NDArray[np.bool_]:
    usable = _finite(x)
    for start, stop, _ in bad_spans:
        usable[max(0, round(start * rate)) : max(0, round(stop * rate))] = False
    return usable


def _finite(x: Signal) -> NDArray[np.bool_]:
    """Mark the samples at which every channel is finite, without an array of the signal's size."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.isfinite(x.sum(axis=-2))
