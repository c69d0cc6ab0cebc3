"""What the pipeline asks of a study. ``Study`` answers it, and the pipeline knows no more."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from bistable_dl.io.recording import Recording, Source
from bistable_dl.studies.settings import StudySettings, as_list

Cache = str | Path | None


@dataclass(frozen=True, kw_only=True)
class Preparable(StudySettings, ABC):
    """Settings, with the recordings that they apply to and the trials planned in each."""

    default_conditions: ClassVar[tuple[str, ...]] = ()
    needs_labels: ClassVar[bool] = True
    events_key: ClassVar[str] = "data.percepts or data.presses"
    """What messages blame when trials are found from events that are not the classes."""

    @property
    @abstractmethod
    def simulated(self) -> bool: ...

    @property
    def generated(self) -> bool:
        """Whether our simulator makes the recordings, so that no file is read."""
        return False

    @property
    def classes_are_events(self) -> bool:
        """Whether each class is a set of events, as opposed to something derived from them."""
        classes = self.class_events()
        return classes is None or list(classes) == self.class_names()

    def named_channels(self) -> list[str]:
        return [str(name) for name in as_list(self.channels)]

    def named_events(self) -> list[str] | None:
        if (classes := self.class_events()) is None:
            return None
        # With a column of answers, the classes name its values and not events.
        events = [] if self.answer_column else [e for own in classes.values() for e in own]
        return [str(event) for event in (*events, *as_list(self.stimulus))]

    def named_window(self) -> tuple[float | None, float | None]:
        return self.tmin, self.tmax

    def named_duration(self) -> float | None:
        return None if isinstance(self.event_duration, str) else self.event_duration

    @abstractmethod
    def sources(self, cache: Cache = None) -> list[Source]: ...

    @abstractmethod
    def members(self) -> Mapping[str, Preparable]: ...

    @abstractmethod
    def class_events(self) -> dict[str, list[Any]] | None: ...

    @abstractmethod
    def class_names(self) -> list[str] | None: ...

    @abstractmethod
    def trial_window(self, recording: Recording) -> tuple[float, float]: ...

    @abstractmethod
    def plan(self, source: Source, recording: Recording) -> pd.DataFrame: ...

    @abstractmethod
    def settings(self) -> dict[str, Any]: ...
