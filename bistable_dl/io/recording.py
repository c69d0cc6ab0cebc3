"""A recording in memory, and the promise of one: the same for files and simulations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import pandas as pd


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What files do not state, or state wrongly. Each field is the ``data.`` key of its name."""

    unit: str | None = None
    sfreq: float | None = None
    event_channel: str | None = None


@dataclass
class Recording:
    """Signals with their events.

    ``signals`` has standard channel names, types and units, and may not be loaded yet. Its
    annotations mark bad spans and gaps (``BAD_...``); events are taken from ``events`` alone.

    ``events`` has a row per event in order of time: ``onset`` in seconds from the first stored
    sample, ``duration``, ``event`` (its name or code, as text) and any column of a log. For
    epoched signals it has a row per epoch, in the epochs' order.

    ``notes`` tells the user of every repair and assumption made while reading.
    """

    signals: mne.io.BaseRaw | mne.BaseEpochs
    events: pd.DataFrame
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """A recording that has been found but not read. ``name`` is unique within its study."""

    name: str
    subject: str
    session: str = ""
    run: str = ""

    @abstractmethod
    def read(self, options: ReadOptions) -> Recording:
        """Open the recording."""

    def files(self, options: ReadOptions) -> tuple[Path, ...]:
        """Every file whose content can change what ``read`` returns."""
        return ()

    def identity(self) -> dict[str, Any]:
        """Whatever else changes what ``read`` returns, such as a simulator's settings."""
        return {}
