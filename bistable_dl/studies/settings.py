"""The ``data.`` keys that every study has, and their checks."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bistable_dl._cache.hashing import added
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.io.recording import ReadOptions, check_pattern, several
from bistable_dl.preprocessing.alignment import ALIGNMENTS

Name = str | int
Names = Name | Sequence[Name]

REJECT_TYPES = ("eeg", "mag", "grad", "eog", "seeg", "ecog", "dbs")


def as_list(value: Any) -> list[Any]:
    """Return a setting that may be null, one value or several (a mapping's keys) as a list."""
    return list(value) if isinstance(value, range | Mapping) else several(value)


def check_names(key: str, value: Any) -> None:
    """Refuse anything but null, a name or code, or a list of them."""
    names = as_list(value)
    plain = all(isinstance(name, str | int | float) and name != "" for name in names)
    if value is not None and not (names and plain and not isinstance(value, Mapping)):
        raise InputError(f"{key}={value!r} must be a name or a list of names, such as [a,b].")


def _check_interval(key: str, value: Any, example: str, **bounds: Any) -> None:
    if value is None:
        return
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{key}={value!r} must be two values, such as {example}, or null.")
    for edge in value:
        check_number(key, edge, optional=True, **bounds)
    if None not in value and value[0] >= value[1]:
        raise InputError(f"{key}={list(value)} must go from low to high, such as {example}.")


@dataclass(frozen=True, kw_only=True)
class StudySettings(ReadOptions):
    """Which recordings, which events, and how to prepare them. Each is a ``data.`` key.

    Parameters
    ----------
    path
        A folder, a BIDS root, a glob or one file.
    subjects
        The subjects to keep. Default: all.
    subject_pattern, session_pattern
        Regular expressions whose first group, in a path, is the subject or the session.
    exclude
        Regular expressions for the paths to leave out.
    classes
        Each class's event or events, or a list of events' names.
    stimulus
        Events that start a trial, which the next answer then labels.
    answer_column
        A log's column that holds the answer.
    max_reaction_time
        Seconds after which an answer does not count.
    unanswered
        ``drop``, or ``keep`` without a label.
    tmin, tmax
        A trial's start and end, in seconds from its event.
    step
        Seconds between the windows that a lasting event is cut into.
    event_duration
        Seconds, or ``next``, for events that state no duration.
    channels
        Names, a type, or a set such as ``ten_twenty``.
    bad_channels
        ``interpolate``, ``drop`` or ``keep``.
    band, notch, resample
        The pass band, the mains frequency and the new rate, in Hz.
    phase
        ``zero`` or ``causal``.
    ica, ica_components
        Any of ``blinks`` and ``heartbeat``, and the number of components to search.
    reference
        ``average``, or channels' names.
    baseline
        An interval in seconds, or ``mean``.
    eog, ocular
        The EOG channels, and ``recording``, ``orthogonal``, ``printed`` or ``auto`` to remove them.
    reject
        A peak-to-peak limit in V or T, or one for each type.
    artifacts
        Any of ``saccades`` and ``muscle``, or each with its limit in deviations.
    align
        ``euclidean``, ``session``, ``subject`` or ``causal``.
    where
        The values or ranges of columns that trials must have.
    condition
        The column or columns that form ``condition``.
    """

    path: str | Path | None = None
    subjects: Names | None = None
    subject_pattern: str | None = None
    session_pattern: str | None = added(None)
    exclude: str | Sequence[str] | None = added(None)

    classes: Mapping[str, Names] | Sequence[Name] | None = None
    stimulus: Names | Mapping[Name, float] | None = None
    answer_column: str | None = None
    max_reaction_time: float | None = None
    unanswered: str = "drop"
    tmin: float | None = None
    tmax: float | None = None
    step: float | None = added(None)
    event_duration: float | str | None = added(None)

    channels: str | Sequence[str] | None = None
    bad_channels: str = "interpolate"
    band: Sequence[float | None] | None = None
    notch: float | Sequence[float] | None = None
    phase: str = "zero"
    resample: float | None = None
    ica: str | Sequence[str] | None = None
    ica_components: int = 20
    reference: str | Sequence[str] | None = None
    baseline: str | Sequence[float | None] | None = None
    eog: str | Sequence[str] | None = None
    ocular: str | None = None
    reject: float | Mapping[str, float] | None = None
    artifacts: str | Sequence[str] | Mapping[str, float] | None = added(None)
    align: str | None = None

    where: Mapping[str, Any] | None = None
    condition: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_selection()
        self._check_events()
        self._check_filters()
        self._check_cleaning()

    @property
    def fits_on_signals(self) -> bool:
        """Whether a step learns from each recording's or subject's own unlabelled signal."""
        return bool(self.align or self.ica or self.artifacts or self.ocular == "recording")

    def _check_selection(self) -> None:
        if self.path is not None and not (isinstance(self.path, str | Path | int) and self.path):
            raise InputError(f"data.path={self.path!r} must be one folder, file or glob pattern.")
        for key in ("subjects", "channels", "reference", "eog", "condition"):
            check_names(f"data.{key}", getattr(self, key))
        for key in ("subject_pattern", "session_pattern"):
            check_pattern(f"data.{key}", getattr(self, key))
        for pattern in as_list(self.exclude):
            check_pattern("data.exclude", pattern)
        if not isinstance(self.where, Mapping | None):
            raise InputError(
                f"data.where={self.where!r} must map columns to values, such as "
                "'data.where={contrast:[0.4,0.5]}'."
            )
        for column, wanted in (self.where or {}).items():
            for bound in wanted if isinstance(wanted, Mapping) else ():
                check_choice(f"data.where.{column}", bound, ("min", "max"))
                check_number(f"data.where.{column}.{bound}", wanted[bound])

    def _check_events(self) -> None:
        if self.classes is not None and not (
            self.classes and isinstance(self.classes, Mapping | list | tuple)
        ):
            raise InputError(
                f"data.classes={self.classes!r} must map class names to events, such as "
                "'data.classes={left:T1,right:T2}', or list event names."
            )
        if isinstance(self.classes, Mapping):
            for name, events in self.classes.items():
                check_names(f"data.classes.{name}", as_list(events) or "")
        else:
            check_names("data.classes", self.classes)
        check_names("data.stimulus", None if self.stimulus is None else as_list(self.stimulus))
        check_choice("data.unanswered", self.unanswered, ("drop", "keep"))
        check_number("data.max_reaction_time", self.max_reaction_time, above=0, optional=True)
        check_number("data.tmin", self.tmin, optional=True, above=-1e7, below=1e7)
        check_number("data.tmax", self.tmax, optional=True, above=-1e7, below=1e7)
        if self.tmin is not None and self.tmax is not None and self.tmax <= self.tmin:
            raise InputError(f"data.tmax={self.tmax:g} must be after data.tmin={self.tmin:g}.")
        check_number("data.step", self.step, above=0, optional=True)
        if self.event_duration != "next":
            check_number("data.event_duration", self.event_duration, above=0, optional=True)
        if self.event_duration is not None and self.step is None:
            raise InputError("data.event_duration says how far data.step cuts, so set that too.")

    def _check_filters(self) -> None:
        _check_interval("data.band", self.band, "[0.5,40] or [null,40]", at_least=0)
        check_number("data.resample", self.resample, above=0, optional=True)
        low, high = self.band or (None, None)
        if (low and low < 0.001) or (high is not None and high < 0.001):
            raise InputError(f"data.band={[low, high]} must have edges of 0.001 Hz or more.")
        if low and self.resample and low >= self.resample / 2:
            raise InputError(
                f"data.band starts at {low:g} Hz, but data.resample={self.resample:g} keeps "
                f"nothing above {self.resample / 2:g} Hz."
            )
        for line in as_list(self.notch):
            check_number("data.notch", line, at_least=10)
        if any(b - a < 5 for a, b in itertools.pairwise(sorted(as_list(self.notch)))):
            raise InputError(f"data.notch={as_list(self.notch)} must be 5 Hz or more apart.")
        check_choice("data.phase", self.phase, ("zero", "causal"))

    def _check_cleaning(self) -> None:
        check_choice("data.bad_channels", self.bad_channels, ("interpolate", "drop", "keep"))
        for artifact in as_list(self.ica):
            check_choice("data.ica", artifact, ("blinks", "heartbeat"))
        check_number("data.ica_components", self.ica_components, at_least=2, integer=True)
        if self.baseline != "mean":
            _check_interval("data.baseline", self.baseline, "[-0.2,0]; or mean")
        check_choice(
            "data.ocular", self.ocular, (None, "auto", "orthogonal", "printed", "recording")
        )
        for artifact in as_list(self.artifacts):
            check_choice("data.artifacts", artifact, ("saccades", "muscle"))
            if isinstance(self.artifacts, Mapping):
                check_number(f"data.artifacts.{artifact}", self.artifacts[artifact], above=0)
        check_choice("data.align", self.align, (None, *ALIGNMENTS))
        limits = self.reject if isinstance(self.reject, Mapping) else {"eeg": self.reject}
        for kind, limit in limits.items():
            check_choice("data.reject", kind, REJECT_TYPES)
            check_number("data.reject", limit, above=0, optional=self.reject is None)
            if limit and limit >= 1:
                raise InputError(
                    f"data.reject={limit:g} is in volts or tesla, so it would reject nothing. "
                    f"For {limit:g} µV write {limit:g}e-6."
                )
