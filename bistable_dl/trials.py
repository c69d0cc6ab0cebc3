"""``Trials``, the one data type that passes from recordings to decoders."""

from __future__ import annotations

import copy
import mmap
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bistable_dl.errors import InputError, listing

Progress = Callable[[int, int], None]
"""Called with (done, total) as long work advances."""

TEXT_COLUMNS = ("trial", "subject", "session", "run", "recording", "condition", "group", "label")
DROP_COLUMNS = ("trial", "subject", "recording", "label", "reason")


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sort key that puts ``sub-2`` before ``sub-10`` and keeps ``01`` apart from ``1``."""
    return [(int(p) if p.isdecimal() else -1, p) for p in re.split(r"(\d+)", text)]


@dataclass(frozen=True)
class Provenance:
    """Where trials came from, and what a reader of the results must be told.

    Parameters
    ----------
    simulated
        Whether the signals come from a simulator.
    uses_test_signals
        Whether preprocessing drew on a subject's unlabelled trials, as Euclidean alignment does.
    dropped
        A row per lost trial: ``trial``, ``subject``, ``recording``, ``label`` and ``reason``.
    notes
        Every repair and assumption.
    alignment
        The study's ``data.align``.
    """

    simulated: bool = False
    uses_test_signals: bool = False
    dropped: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=list(DROP_COLUMNS)))
    notes: tuple[str, ...] = ()
    alignment: str | None = None


class Trials:
    """Signals of shape ``(trials, channels, times)``, a table of them, and the MNE ``Info``.

    Parameters
    ----------
    data
        Stored as float32, in MNE's units. A memory-mapped array stays on disk.
    table
        A row per trial. ``label`` is a class name, or empty when it is not known. Absent
        columns are filled in: ``trial`` (a unique id), ``subject``, ``session``, ``run``,
        ``recording``, ``condition``, ``onset`` (seconds into the recording) and ``group``
        (trials that share one are never split across a fold's parts). Other columns are kept.
    info
        Channels and sampling rate.
    classes
        Class names; the first is the positive class. Default: the labels in natural order.
    tmin
        Time of the first sample, in seconds from the event.
    provenance
        Where the trials came from, and those that were dropped.
    """

    def __init__(
        self,
        data: ArrayLike,
        table: pd.DataFrame,
        info: mne.Info,
        classes: Sequence[str] | None = None,
        tmin: float = 0.0,
        provenance: Provenance | None = None,
    ) -> None:
        self._source = _signals(data, table, info)
        self._rows: NDArray[np.intp] | None = None
        self.table = _complete(table)
        labels = set(self.table["label"]) - {""}
        self.classes = tuple(
            sorted(labels, key=natural_key) if classes is None else map(str, classes)
        )
        if unknown := labels - set(self.classes):
            raise InputError(
                f"Labels {listing(sorted(unknown))} are not among the classes "
                f"({listing(self.classes)})."
            )
        self.info = info
        self.tmin = float(tmin)
        self.provenance = provenance or Provenance()
        self.features: dict[str, NDArray[Any]] = {}

    @classmethod
    def from_arrays(
        cls,
        data: ArrayLike,
        labels: ArrayLike | None = None,
        *,
        sfreq: float,
        ch_names: Sequence[str] | None = None,
        ch_types: str | Sequence[str] = "eeg",
        classes: Sequence[str] | None = None,
        tmin: float = 0.0,
        **columns: ArrayLike,
    ) -> Trials:
        """Wrap an array ``(trials, channels, times)``; keywords such as ``subject`` are columns."""
        array = np.asanyarray(data, dtype=np.float32)
        if array.ndim != 3:
            raise InputError(f"Signals must be (trials, channels, times), not {array.shape}.")
        info = mne.create_info(
            array.shape[1] if ch_names is None else list(ch_names), sfreq, ch_types, verbose="error"
        )
        table = _table(len(array), {"label": "" if labels is None else labels, **columns})
        return cls(array, table, info, classes, tmin)._checked_finite()

    @classmethod
    def from_epochs(
        cls, epochs: mne.BaseEpochs, *, classes: Sequence[str] | None = None, **columns: ArrayLike
    ) -> Trials:
        """Take the good data channels, event names (as labels) and metadata of ``mne.Epochs``."""
        epochs = epochs.copy().load_data().pick("data", exclude="bads")
        names = {code: name for name, code in epochs.event_id.items()}
        metadata = {} if epochs.metadata is None else dict(epochs.metadata.items())
        labels = [names[code] for code in epochs.events[:, 2]]
        table = _table(len(epochs), {"label": labels, **metadata, **columns})
        return cls(epochs.get_data(), table, epochs.info, classes, epochs.tmin)._checked_finite()

    def _checked_finite(self) -> Trials:
        if bad := [row for row, trial in enumerate(self.data) if not np.isfinite(trial).all()]:
            raise InputError(f"Trials {listing(bad)} hold NaN or infinity; drop or repair them.")
        return self

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return (
            f"<Trials: {len(self)} x {self.n_chans} channels x {self.n_times} samples at "
            f"{self.sfreq:g} Hz, {len(self.subjects)} subjects, classes {listing(self.classes)}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Send a memory-mapped file to another process by name, not by content."""
        state, source = dict(vars(self)), self._source
        if isinstance(source, np.memmap) and isinstance(source.base, mmap.mmap):
            order = "C" if source.flags.c_contiguous else "F"
            state["_source"] = (source.filename, source.offset, source.shape, order)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["_source"], tuple):
            file, offset, shape, order = state["_source"]
            self._source = np.memmap(file, np.float32, "r", offset, shape, order)

    def __copy__(self) -> Trials:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @property
    def data(self) -> NDArray[np.float32]:
        """The signals. They may be shared or memory-mapped: never write into them."""
        if self._rows is not None:
            self._source, self._rows = np.asarray(self._source[self._rows]), None
        return self._source

    def read(self, rows: NDArray[np.intp] | slice) -> NDArray[np.float32]:
        """Return a fresh copy of some trials' signals, without reading or keeping the others."""
        chosen = np.arange(len(self))[rows] if self._rows is None else self._rows[rows]
        return np.asarray(self._source)[chosen]

    @property
    def y(self) -> NDArray[np.int64]:
        """Each trial's position in ``classes`` (so the positive class is 0); -1 if unlabelled."""
        return pd.Index(self.classes, dtype=object).get_indexer(self.table["label"]).astype("int64")

    @property
    def n_chans(self) -> int:
        return self._source.shape[1]

    @property
    def n_times(self) -> int:
        return self._source.shape[2]

    @property
    def sfreq(self) -> float:
        return float(self.info["sfreq"])

    @property
    def ch_names(self) -> list[str]:
        return list(self.info["ch_names"])

    @property
    def times(self) -> NDArray[np.float64]:
        return self.tmin + np.arange(self.n_times) / self.sfreq

    @property
    def subjects(self) -> list[str]:
        return sorted(set(self.table["subject"]), key=natural_key)

    def select(self, rows: ArrayLike | slice) -> Trials:
        """Return some trials, by position, mask or slice. Signals are read when first used."""
        positions = np.arange(len(self))
        if not isinstance(rows, slice):
            rows = np.asarray(rows)
            rows = rows if rows.dtype == bool else rows.astype(np.intp)
        positions = positions[rows]
        part = copy.copy(self)
        part._rows = positions if self._rows is None else self._rows[positions]
        part.table = self.table.iloc[positions].reset_index(drop=True)
        part.features = {key: values[positions] for key, values in self.features.items()}
        return part

    def with_data(
        self, data: ArrayLike, info: mne.Info | None = None, tmin: float | None = None
    ) -> Trials:
        """Return the same trials with other signals, and without features of the old ones."""
        other = copy.copy(self)
        other.info = self.info if info is None else info
        other.tmin = self.tmin if tmin is None else float(tmin)
        other._source, other._rows = _signals(data, self.table, other.info), None
        other.features = {}
        return other

    def with_columns(self, **columns: ArrayLike) -> Trials:
        """Return the same signals with table columns added or replaced."""
        other = copy.copy(self)
        other.table = _complete(self.table.assign(**columns))
        return other

    def with_features(self, key: str, values: NDArray[Any]) -> Trials:
        """Attach an array with a row per trial, which then follows ``select``.

        Each row must depend on its own trial's signal alone, or it would leak across folds.
        """
        other = copy.copy(self)
        other.features = {**self.features, key: values}
        return other

    def pick(self, ch_names: Sequence[str]) -> Trials:
        """Return the named channels, in the order given."""
        if missing := [name for name in ch_names if name not in self.ch_names]:
            raise InputError(
                f"Channels {listing(missing)} are missing; there are {listing(self.ch_names)}."
            )
        picks = [self.ch_names.index(name) for name in ch_names]
        return self.with_data(self.data[:, picks], mne.pick_info(self.info, picks, verbose="error"))


def _signals(data: ArrayLike, table: pd.DataFrame, info: mne.Info) -> NDArray[np.float32]:
    signals = np.asanyarray(data, dtype=np.float32)
    expected = (len(table), len(info["ch_names"]))
    if signals.ndim != 3 or signals.shape[:2] != expected:
        raise InputError(
            f"The signals have shape {signals.shape}, but the table and channel list "
            f"call for ({expected[0]} trials, {expected[1]} channels, times)."
        )
    return signals


def _table(length: int, columns: Mapping[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(index=range(length))
    for name, values in columns.items():
        if np.ndim(values) and len(values) != length:
            raise InputError(f"Column {name!r} has {len(values)} values for {length} trials.")
        table[name] = np.asarray(values) if np.ndim(values) else values
    return table


def _complete(table: pd.DataFrame) -> pd.DataFrame:
    """Fill in absent standard columns, make them text, and put them first."""
    table = table.reset_index(drop=True)
    defaults: dict[str, Any] = {"trial": table.index, "subject": "1"}
    for name in TEXT_COLUMNS:
        if name not in table:
            table[name] = table["trial"] if name == "group" else defaults.get(name, "")
        table[name] = table[name].astype(object).where(table[name].notna(), "").astype(str)
    if "onset" not in table:
        table["onset"] = np.nan
    if (repeated := table["trial"].duplicated()).any():
        raise InputError(f"Trial ids must be unique: {listing(table['trial'][repeated])} repeat.")
    first = [*TEXT_COLUMNS, "onset"]
    return table[first + [name for name in table if name not in first]]
