"""What every simulated study has: checked sizes, random streams and recordings."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import digest, hashed
from bistable_dl.errors import InputError, check_number, listing, suggestion
from bistable_dl.io.recording import ReadOptions, Recording, Source
from bistable_dl.simulation.head import Head
from bistable_dl.simulation.raw import SimulatedRaw
from bistable_dl.simulation.scene import Scene
from bistable_dl.simulation.waves import Clock

VERSION = 2
"""Part of every cache key and result hash: raise it whenever a simulated signal changes."""

MARGIN = 4.0
"""Seconds of rest at both ends of a recording, for windows and filters."""


@dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """A study's settings. Fields after ``seed`` are the keys of ``data.simulation``."""

    name: ClassVar[str]
    effect: float = 1.0
    seed: int = 0
    subjects: int
    sfreq: float

    def __post_init__(self) -> None:
        check_number("data.effect", self.effect, at_least=0, at_most=100)
        check_number("data.seed", self.seed, integer=True)
        self.check("subjects", at_least=1, integer=True)
        self.check("sfreq", at_least=64)

    def check(self, size: str, **limits: Any) -> None:
        check_number(f"data.simulation.{size}", getattr(self, size), **limits)

    @classmethod
    def sources(cls, effect: float, seed: int, sizes: Mapping[str, Any]) -> list[Source]:
        """Check the settings and list the study's recordings."""
        known = [f.name for f in dataclasses.fields(cls) if f.name not in ("effect", "seed")]
        for key in sizes:
            if key not in known:
                raise InputError(
                    f"data.simulation.{key} is not a setting of {cls.name}."
                    f"{suggestion(key, known)} Known: {listing(known)}."
                )
        design = cls(effect=effect, seed=seed, **sizes)
        return [
            SimulatedSource(
                name=design.stem(subject, session, run),
                subject=subject,
                session=session,
                run=run,
                design=design,
            )
            for subject in (f"{number:02d}" for number in range(1, design.subjects + 1))
            for session, run in design.sittings()
        ]

    @property
    def task(self) -> str:
        """The study's name as a BIDS label."""
        return self.name.replace("_", "")

    def stem(self, subject: str, session: str, run: str) -> str:
        entities = {"sub": subject, "ses": session, "task": self.task, "run": run}
        return "_".join(f"{key}-{value}" for key, value in entities.items() if value)

    def person(self, subject: str) -> int:
        """Return whose brain a subject's recordings come from."""
        return int(subject)

    @abstractmethod
    def sittings(self) -> Sequence[tuple[str, str]]:
        """Return the session and run of each of a subject's recordings."""

    @abstractmethod
    def head(self) -> Head:
        """Return the sensors on the head."""

    @abstractmethod
    def events(self, source: SimulatedSource) -> pd.DataFrame:
        """Return a recording's events, in any order."""

    @abstractmethod
    def activate(self, scene: Scene, events: pd.DataFrame) -> None:
        """Add all the sources of a recording with these events."""


@dataclass(frozen=True, kw_only=True)
class SimulatedSource(Source):
    """One simulated recording. It does not depend on how many others the study has."""

    design: Design

    def traits(self, *names: str) -> np.random.Generator:
        """Return a random stream that all of the subject's recordings share."""
        key = [self.design.name, self.design.seed, self.design.person(self.subject), *names]
        return np.random.default_rng(int(digest(key), 16))

    def draws(self, name: str) -> np.random.Generator:
        """Return a random stream of this recording alone."""
        return self.traits(self.session, self.run, name)

    def read(self, options: ReadOptions) -> Recording:
        sfreq = self.design.sfreq
        events = self.design.events(self)
        events[["onset", "duration"]] = (events[["onset", "duration"]] * sfreq).round() / sfreq
        events = events.sort_values("onset", kind="stable", ignore_index=True)
        seconds = np.ceil((events["onset"] + events["duration"]).max() + MARGIN)
        return self.with_events(events, round(seconds * sfreq))

    def with_events(self, events: pd.DataFrame, n_times: int) -> Recording:
        """Return the recording that these events give, with the same brain and noise."""
        clock, head = Clock(self.design.sfreq, n_times), self.design.head()
        info = head.info.copy()
        info["line_freq"] = 50.0
        info["description"] = "Simulated by bistable-dl"
        build = partial(self._scene, head, clock, events.copy())
        return Recording(SimulatedRaw(info, clock.n_times, build), events)

    def _scene(self, head: Head, clock: Clock, events: pd.DataFrame) -> Scene:
        scene = Scene(head, clock, self.traits, self.draws)
        self.design.activate(scene, events)
        return scene

    def identity(self) -> dict[str, Any]:
        return {"simulator": self.design.name, "version": VERSION, **hashed(self.design)}


def event_rows(onset: Any, event: Any, duration: Any = 0.0, **columns: Any) -> pd.DataFrame:
    """Return rows of an event table; single values repeat."""
    onsets = np.atleast_1d(np.asarray(onset, dtype=float))
    return pd.DataFrame({"onset": onsets, "duration": duration, "event": event, **columns})
