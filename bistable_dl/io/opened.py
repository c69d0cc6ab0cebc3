"""What a format's reader hands over, before names, units and events are put in order."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import mne
import numpy as np
import pandas as pd
import psutil
from numpy.typing import NDArray

from bistable_dl._cache.arrays import size_text
from bistable_dl.errors import InputError
from bistable_dl.io.clocks import Clock, Start

Signals: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs
T = TypeVar("T")

# No format packs samples this tightly, though gzip and skipped buffers come some way.
MOST_SAMPLES_PER_BYTE = 1000


class SettingNeededError(InputError):
    """A file is ambiguous, and ``settings`` holds the ``data.`` values most likely to settle it."""

    def __init__(self, message: str, **settings: Any) -> None:
        super().__init__(message)
        self.settings = settings


@dataclass
class Opened:
    """A file's signals as its reader gave them. Channels go by their position.

    ``scales`` is what the reader took one stored unit to be, in volts or tesla, and ``stated``
    is what the file says it is, where the reader got that wrong. ``events`` replaces the
    annotations (or the epochs' names) and is in real time, as are the ``saved_events`` of
    a file beside it and the ``logged`` ones of a hypnogram. ``stored`` returns a trigger
    channel's own numbers, and ``trigger_lines`` are analog channels that are a code's bits.
    ``event_columns`` says that the user's trigger channels held words, and are in ``events``.

    ``typed`` are the channels whose type the file states, ``unitless`` those of which it does not
    even state a voltage, and ``others`` those that its device is known not to use for signal.
    """

    signals: Signals
    notes: list[str] = field(default_factory=list)
    scales: float | NDArray[np.float64] = 1.0
    stated: dict[int, float] = field(default_factory=dict)
    events: pd.DataFrame | None = None
    saved_events: pd.DataFrame | None = None
    logged: pd.DataFrame | None = None
    clock: Clock | None = None
    start: Start | None = None
    stored: Callable[[int], NDArray[Any]] | None = None
    trigger_lines: list[int] = field(default_factory=list)
    status_word: bool = False
    software_markers: bool = False
    event_columns: bool = False
    typed: set[int] = field(default_factory=set)
    unitless: set[int] = field(default_factory=set)
    others: set[int] = field(default_factory=set)


def while_unchanged(most: int) -> Callable[[Callable[[Path], T]], Callable[[Path], T]]:
    """Remember what a function of a file returned, for ``most`` files, until they change."""

    def decorate(function: Callable[[Path], T]) -> Callable[[Path], T]:
        remembered = functools.lru_cache(most)(lambda path, *stamp: function(path))

        @functools.wraps(function)
        def call(path: Path) -> T:
            stat = path.stat()
            return remembered(path, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)

        return call

    return decorate


def extent(signals: Signals) -> int:
    """Return the number of samples of one channel."""
    epoched = isinstance(signals, mne.BaseEpochs)
    return int(len(signals.events) * len(signals.times) if epoched else signals.n_times)


def check_fits(path: Path | str, n_bytes: float) -> None:
    """Refuse a file that has to be read whole, and cannot be."""
    if n_bytes > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{path} has to be read whole, which takes {size_text(n_bytes)} of memory, and "
            f"{size_text(free)} is free. Split it, or use a machine with more memory."
        )


def false_claim(path: Path | str, claim: str, n_bytes: float, held: float) -> InputError:
    """Return the error for a header that promises more than the file holds."""
    return InputError(
        f"{path}: its header claims {claim}, which would take {size_text(float(n_bytes))}, but "
        f"there is {size_text(held)}. The file is cut short or damaged; copy or export it again."
    )
