"""A recording in memory, and the promise of one: the same for files and simulations."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl._cache.hashing import added
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.io.units import UNITS, parse_unit

if TYPE_CHECKING:
    import mne
    import pandas as pd

EVENT_ORIGINS = ("annotations", "triggers", "events_tsv", "events_file", "log")
PATH_LABEL = "path_label"
"""The column that holds what ``data.label_pattern`` found."""
VARIABLES = ("signal", "labels", "subjects", "onsets", "sfreq", "channel_names")
TIME_UNITS = ("s", "ms", "us", "samples")
CHANNEL_TYPES = (
    *("eeg", "mag", "grad", "ref_meg", "seeg", "ecog", "dbs"),
    *("eog", "ecg", "emg", "stim", "misc"),
)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What files do not state, or state wrongly. Each field is the ``data.`` key of its name.

    Parameters
    ----------
    unit
        The unit of the stored numbers, such as ``uV`` or ``fT``.
    sfreq
        The sampling rate in Hz.
    channel_names
        A mapping from old names to new, or every name in order.
    channel_types
        A mapping from name to MNE type, or one type for all signal channels.
    ctf_grade
        The compensation grade that CTF recordings are brought to.
    variables
        For bare arrays, the names of ``signal`` and any of ``labels``, ``subjects``, ``onsets``,
        ``sfreq`` and ``channel_names``.
    axes
        The signal array's axes as stored, from ``trial``, ``channel`` and ``time``.
    stream
        The name of an XDF file's stream of signals.
    events_from
        Any of ``annotations``, ``triggers``, ``events_tsv``, ``events_file`` and ``log``.
    event_channel
        The trigger channel or marker column; several two-level lines are the bits of a code.
    event_mask
        The bits of a trigger that count.
    event_polarity
        ``high`` or ``low``: the level of an active line.
    event_threshold
        A value between an analog line's two levels.
    event_settle
        The samples that trigger lines may take to settle.
    label_pattern
        A regular expression whose first group, in the path, names the whole recording's event.
    log
        A pattern for each recording's log, with ``*``, ``{stem}``, ``{subject}`` and so on.
    log_events
        The events that the log's rows, or its blocks, belong to.
    log_tolerance
        Seconds by which a log's times may differ from the triggers'.
    log_clock
        ``shared`` if a log is on the recording's own clock; ``from_start`` if it counts from the
        first sample.
    log_offset
        Seconds to add to a log's times.
    label_column, time_column, code_column, block_column, subject_column
        The log's columns with these roles.
    time_unit
        ``s``, ``ms``, ``us`` or ``samples``.
    encoding
        Of tables that are neither UTF-8 nor UTF-16.
    decimal
        ``point`` or ``comma``, where ``1,234`` could mean either.
    sheet
        Of a workbook, by name or by number from 1.
    """

    unit: str | None = None
    sfreq: float | None = None
    channel_names: Mapping[str, str] | Sequence[str] | None = None
    channel_types: Mapping[str, str] | str | None = None
    ctf_grade: int = 3
    variables: Mapping[str, str] | None = added(None)
    axes: Sequence[str] | None = added(None)
    stream: str | None = added(None)

    events_from: str | Sequence[str] | None = None
    event_channel: str | Sequence[str] | None = None
    event_mask: int | None = None
    event_polarity: str | None = None
    event_threshold: float | None = None
    event_settle: int | None = None
    label_pattern: str | None = added(None)

    log: str | None = None
    log_events: str | int | Sequence[str | int] | None = None
    log_tolerance: float = 0.05
    log_clock: str | None = added(None)
    log_offset: float | None = added(None)
    label_column: str | int | None = None
    time_column: str | None = None
    time_unit: str | None = None
    code_column: str | None = None
    block_column: str | None = None
    subject_column: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        self._check_signals()
        self._check_events()
        self._check_tables()
        self._check_arrays()

    def named_channels(self) -> list[str]:
        """Return what a study selects as channels. Those that it names count as signal."""
        return []

    def named_events(self) -> list[str] | None:
        """Return the events that a study uses, even ``0`` or ``bad_x``; ``None`` if undecided."""
        return []

    def named_window(self) -> tuple[float | None, float | None]:
        """Return a study's ``tmin`` and ``tmax``, for trials that do not state their own times."""
        return None, None

    def named_duration(self) -> float | None:
        """Return the seconds that a study gives each event, and so each row of a hypnogram."""
        return None

    def _check_arrays(self) -> None:
        if self.variables is not None:
            if not isinstance(self.variables, Mapping) or "signal" not in self.variables:
                raise InputError(
                    f"data.variables={self.variables!r} must name at least the signal's array, as "
                    "in 'data.variables={signal:X,labels:y}'."
                )
            for role in self.variables:
                check_choice("data.variables", role, VARIABLES)
        if self.axes is not None:
            axes = several(self.axes)
            for axis in axes:
                check_choice("data.axes", axis, ("trial", "channel", "time"))
            if "time" not in axes or len(set(axes)) < len(axes) or isinstance(self.axes, str):
                raise InputError(
                    f"data.axes={self.axes!r} must list the signal's axes once each, such as "
                    "[trial,channel,time] or [time,channel]."
                )
            if self.variables is None:
                raise InputError("data.axes describes the signal in data.variables: set that too.")

    def _check_signals(self) -> None:
        if self.unit is not None and parse_unit(str(self.unit)) is None:
            check_choice("data.unit", self.unit, UNITS)
        check_number("data.sfreq", self.sfreq, at_least=1, at_most=1e6, optional=True)
        check_choice("data.ctf_grade", self.ctf_grade, (0, 1, 2, 3))
        if not isinstance(self.channel_names, Mapping | list | tuple | None):
            raise InputError(
                f"data.channel_names={self.channel_names!r} must list every channel's name, or "
                "map old names to new ones, such as 'data.channel_names={EXG1:VEOG}'."
            )
        types = self.channel_types
        for kind in types.values() if isinstance(types, Mapping) else [types]:
            check_choice("data.channel_types", kind, (None, *CHANNEL_TYPES))

    def _check_events(self) -> None:
        for origin in several(self.events_from):
            check_choice("data.events_from", origin, EVENT_ORIGINS)
        if self.log is None and "log" in several(self.events_from):
            raise InputError("data.events_from=log needs data.log, such as 'data.log=*.csv'.")
        check_pattern("data.label_pattern", self.label_pattern)
        for key in ("event_channel", "log_events"):
            value = getattr(self, key)
            if not all(isinstance(name, str | int) for name in several(value)):
                raise InputError(f"data.{key}={value!r} must be a name or a list of names.")
        check_number(
            "data.event_mask", self.event_mask, above=0, below=2**32, integer=True, optional=True
        )
        check_choice("data.event_polarity", self.event_polarity, (None, "high", "low"))
        check_number("data.event_threshold", self.event_threshold, optional=True)
        check_number(
            "data.event_settle", self.event_settle, at_least=0, integer=True, optional=True
        )

    def _check_tables(self) -> None:
        columns = ("label_column", "time_column", "code_column", "block_column", "subject_column")
        for key in ("log", "sheet", "encoding", "stream", *columns):
            if not isinstance(value := getattr(self, key), str | int | Path | None) or value == "":
                raise InputError(f"data.{key}={value!r} must be one name, or null.")
        check_number("data.log_tolerance", self.log_tolerance, above=0)
        check_choice("data.log_clock", self.log_clock, (None, "shared", "from_start"))
        check_number("data.log_offset", self.log_offset, optional=True)
        check_choice("data.time_unit", self.time_unit, (None, *TIME_UNITS))
        check_choice("data.decimal", self.decimal, (None, "point", "comma"))
        try:
            "".encode(str(self.encoding or "utf-8"))
        except LookupError:
            raise InputError(
                f"data.encoding={self.encoding!r} is not known. Use a Python codec's name, such as "
                "utf-8, utf-16, cp1252, cp1251 or shift_jis."
            ) from None


def check_pattern(key: str, pattern: Any) -> None:
    """Refuse anything but null or a regular expression."""
    try:
        if not isinstance(pattern, str | int | None):
            raise re.error("put it in quotes, as in \"key='(S[0-9]+)_'\"")
        re.compile(str(pattern))
    except re.error as error:
        raise InputError(f"{key}={pattern!r} is not a regular expression: {error}.") from error


def several(value: Any) -> list[Any]:
    """Return a setting that may be null, one value or a list as a list."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


@dataclass
class Recording:
    """Signals with their events.

    Parameters
    ----------
    signals
        With standard channel names, types and units, and perhaps not loaded yet. Its annotations
        mark bad spans and gaps (``BAD_...``); events are taken from ``events`` alone.
    events
        A row per event in order of time: ``onset`` in seconds from the first stored sample,
        ``duration``, ``event`` (its name or code, as text) and any column of a log. For epoched
        signals, a row per epoch in the epochs' order.
    notes
        Every repair and assumption made while reading.
    """

    signals: mne.io.BaseRaw | mne.BaseEpochs
    events: pd.DataFrame
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """A recording that has been found but not read.

    Parameters
    ----------
    name
        Unique within its study.
    subject, session, run
        Ids, as text.
    notes
        What was assumed, or passed over, in finding the study's recordings.
    """

    name: str
    subject: str
    session: str = ""
    run: str = ""
    notes: tuple[str, ...] = field(default=(), compare=False)

    @abstractmethod
    def read(self, options: ReadOptions) -> Recording:
        """Open the recording."""

    def files(self, options: ReadOptions) -> tuple[Path, ...]:
        """Every file whose content can change what ``read`` returns."""
        return ()

    def label_in_path(self, options: ReadOptions) -> str | None:
        """Return what ``data.label_pattern`` finds in the recording's path."""
        return None

    def identity(self) -> dict[str, Any]:
        """Whatever else changes what ``read`` returns, such as a simulator's settings."""
        return {}
