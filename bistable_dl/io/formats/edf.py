"""EDF and BDF. MNE reads the signals; the units, triggers and gaps that it misses are read here."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError
from bistable_dl.io.calibration import retype
from bistable_dl.io.channel_names import electrode_names, standard_name, type_from_name
from bistable_dl.io.clocks import Clock, Start
from bistable_dl.io.opened import Opened, check_fits, false_claim
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.units import parse_unit

_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "filters": 80,
    "samples": 8,
}
_MNE_SCALES = {"\u00b5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}
_NOT_VOLTAGE = re.compile(
    r"%|bpm|.?ohms?|deg.*|.c|[cm]+h(2o|g)|m?g|[mu]s|l/.*|bool.*", re.IGNORECASE
)
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")


@dataclass(frozen=True)
class _Header:
    path: Path
    width: int
    discontinuous: bool
    claimed: int
    seconds: float
    fields: dict[str, list[str]]
    began: str

    @property
    def annotating(self) -> list[int]:
        return [i for i, label in enumerate(self.fields["label"]) if label[1:] == "DF Annotations"]

    @property
    def offsets(self) -> NDArray[np.int64]:
        """Where each signal starts in a record, in bytes, and where the record ends."""
        return np.cumsum([0, *(self.width * int(count) for count in self.fields["samples"])])

    @property
    def start(self) -> int:
        return 256 * (len(self.fields["label"]) + 1)

    @property
    def records(self) -> int:
        return int((self.path.stat().st_size - self.start) // self.offsets[-1])

    def block(self, signal: int) -> NDArray[np.uint8]:
        """Return one signal's bytes, a row per record."""
        shape = (self.records, int(self.offsets[-1]))
        records = np.memmap(self.path, np.uint8, "r", self.start, shape)
        return np.array(records[:, self.offsets[signal] : self.offsets[signal + 1]])

    def values(self, signal: int) -> NDArray[Any]:
        """Return one signal in its own unit; BioSemi's Status word as its bits."""
        digits = self.block(signal).reshape(-1, self.width).astype(np.int64)
        word = digits @ 256 ** np.arange(self.width)
        if self.width == 3 and self.fields["label"][signal].lower() == "status":
            return word
        half = 256**self.width // 2
        low, high, least, most = (
            float(self.fields[f"{kind}_{end}"][signal].replace(",", "."))
            for kind in ("physical", "digital")
            for end in ("min", "max")
        )
        return ((word ^ half) - half - least) * ((high - low) / ((most - least) or 1)) + low


def _read_header(path: Path) -> _Header:
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(256).decode("latin-1").replace("\x00", " ")
        try:
            claimed, seconds, count = int(fixed[236:244]), float(fixed[244:252]), int(fixed[252:])
        except ValueError:
            raise InputError(
                f"{path} does not start with an EDF or BDF header (it has {size} bytes, the first "
                f"being {fixed[:8]!r}). If it is a placeholder, fetch the data."
            ) from None
        if not 0 < 256 * count < size:
            raise false_claim(path, f"{count:,} signals", 256 * abs(count), size)
        fields = {
            name: [
                file.read(width).split(b"\x00")[0].strip().decode("latin-1") for _ in range(count)
            ]
            for name, width in _FIELDS.items()
        }
    width = 3 if fixed[0] == "\xff" else 2
    paused = fixed[192:197] in ("EDF+D", "BDF+D")
    header = _Header(path, width, paused, claimed, seconds, fields, fixed[168:184])
    if min(map(int, fields["samples"])) < 1:
        raise InputError(f"{path}: its header gives a signal no samples. Export it again.")
    if header.records < max(1, claimed / 2):
        claim = f"{claimed:,} records of {header.offsets[-1] // width:,} samples"
        raise false_claim(path, claim, max(claimed, 1) * float(header.offsets[-1]), size)
    return header


def open_edf(path: Path, options: ReadOptions, part: int | None) -> Opened:
    header = _read_header(path)
    labels, notes = header.fields["label"], []
    if header.records < header.claimed:
        notes.append(
            f"The file is cut short: it holds {header.records} of its {header.claimed} records."
        )
    signals = [index for index in range(len(labels)) if index not in header.annotating]
    if not signals:
        raise InputError(f"{path} holds annotations and no signal. Give it as data.log.")
    if (header.width == 3) != (path.suffix.lower() == ".bdf"):
        true = ".bdf" if header.width == 3 else ".edf"
        raise InputError(f"{path} is {true[1:].upper()} inside. Rename it to end in {true}.")
    _refuse_repeats(path, [labels[signal] for signal in signals])
    reader = mne.io.read_raw_bdf if header.width == 3 else mne.io.read_raw_edf
    raw = reader(path, encoding="latin-1")
    rates = {int(header.fields["samples"][signal]) for signal in signals}
    if len(rates) > 1:
        # MNE resamples the slower channels, which leaves artefacts at the ends of partial reads.
        check_fits(path, 3 * 8.0 * len(signals) * raw.n_times)
        raw.load_data()
        notes.append(f"Its channels differ in rate; all were brought to {raw.info['sfreq']:g} Hz.")

    units = [header.fields["unit"][signal] for signal in signals]
    other = [
        name
        for name, unit, kind in zip(raw.ch_names, units, raw.get_channel_types(), strict=True)
        if kind == "eeg" and _NOT_VOLTAGE.fullmatch(unit) and not type_from_name(name)
    ]
    retype(raw, dict.fromkeys(other, "misc"))

    def stored(index: int) -> NDArray[Any]:
        values = header.values(signals[index])
        return values[np.arange(raw.n_times) * len(values) // raw.n_times]

    opened = Opened(raw, notes, stored=stored, status_word=header.width == 3)
    opened.scales = np.array([_MNE_SCALES.get(unit, 1.0) for unit in units])
    opened.stated = _stated_scales(opened, units)
    if header.annotating:
        opened.events, starts = _annotations(header, options)
        first = float(np.nan_to_num(starts[0]))
        opened.events["onset"] -= first
        opened.clock = _pauses(header, starts - first, raw.info["sfreq"])
        if date := raw.info["meas_date"]:
            opened.start = Start(date.replace(microsecond=0).timestamp() + first)
    return opened


def holds_signals(path: Path) -> bool:
    """Tell recordings from hypnograms, and from EyeLink's files. A damaged file counts as one."""
    if not path.is_file():
        return True
    with path.open("rb") as file:
        start = file.read(272)
    only_annotations = start[252:256].strip() == b"1" and start[257:271] == b"DF Annotations"
    return not (only_annotations or start.startswith(b"SR_RESEARCH"))


def read_annotations(path: Path, options: ReadOptions, start: Start | None) -> pd.DataFrame:
    """Return a file's annotations as a log, for the recording that began at ``start``."""
    header = _read_header(path)
    events = _annotations(header, options)[0]
    with suppress(ValueError):
        began = datetime.strptime(header.began, "%d.%m.%y%H.%M.%S").replace(tzinfo=UTC).timestamp()
        # Dates are often blanked, and then the two files are taken to begin together.
        if start and abs(began - start.stamp) < 12 * 3600 and header.began[:8] != "01.01.85":
            events["onset"] += began - start.stamp
    return events.set_axis(events.index + 1)


def _refuse_repeats(path: Path, labels: list[str]) -> None:
    """MNE would number them, and neither would then match by name."""
    for label in labels:
        if labels.count(label) > 1 and standard_name(label).lower() in electrode_names():
            raise InputError(f"{path} has two channels called {label!r}. Export it with one.")


def _stated_scales(opened: Opened, units: list[str]) -> dict[int, float]:
    stated = {i: unit[1] for i, text in enumerate(units) if (unit := parse_unit(text))}
    kinds = opened.signals.get_channel_types()
    electrodes = [
        index
        for index, name in enumerate(opened.signals.ch_names)
        if kinds[index] == "eeg" and type_from_name(standard_name(name)) in (None, "eog")
    ]
    known = {stated[index] for index in electrodes if index in stated}
    if len(known) == 1 and (blank := [index for index in electrodes if index not in stated]):
        opened.notes.append(f"{len(blank)} channels state no unit, and take that of the others.")
        stated |= dict.fromkeys(blank, known.pop())
    return stated


def _annotations(header: _Header, options: ReadOptions) -> tuple[pd.DataFrame, NDArray[Any]]:
    """Return the annotations and each record's start, in seconds from the header's time."""
    rows, starts, annotating = [], [], header.annotating
    for signal in annotating:
        for record in header.block(signal):
            found = _ANNOTATION.findall(record.tobytes())
            if signal == annotating[0]:
                starts.append(float(found[0][0]) if found else np.nan)
            rows += [
                (float(onset), float(duration or 0), _text(name, options.encoding))
                for onset, duration, names in found
                for name in names.split(b"\x14")
                # Some writers leave out the zero that should part a record's time from the next.
                if name.strip() and not re.fullmatch(rb"\+\d+\.\d{6}", name)
            ]
    return pd.DataFrame(rows, columns=["onset", "duration", "event"]), np.array(starts)


def _pauses(header: _Header, real: NDArray[Any], sfreq: float) -> Clock | None:
    steps = np.diff(real) - header.seconds
    if not header.discontinuous or not (np.abs(steps) > 0.5 / sfreq).any():
        return None
    if not (steps > -0.5 / sfreq).all():
        raise InputError(f"{header.path}: its records' start times are missing or run backwards.")
    firsts = np.append(0, 1 + np.flatnonzero(steps > 0.5 / sfreq))
    return Clock(real[firsts], firsts * header.seconds)


def _text(name: bytes, encoding: str | None) -> str:
    # MNE's exports add the channel that an annotation is about after "@@".
    name = name.split(b"@@")[0].strip()
    try:
        return name.decode("utf-8")
    except UnicodeDecodeError:
        return name.decode(encoding or "latin-1", errors="replace")
