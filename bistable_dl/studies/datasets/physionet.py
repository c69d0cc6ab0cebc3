"""PhysioNet's EEG Motor Movement/Imagery Dataset (Schalk et al. 2004; Goldberger et al. 2000)."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bistable_dl.errors import InputError, check_number, listing
from bistable_dl.io.recording import Recording, Source
from bistable_dl.studies.base import Cache, Study
from bistable_dl.studies.settings import as_list

N_SUBJECTS = 109
_FILE = re.compile(r"S(\d{3})R(\d{2})", re.IGNORECASE)


def _meaning(run: int) -> dict[str, str]:
    """T1 and T2 are the left and right fist in runs 3, 4, 7, 8, 11 and 12; else fists and feet."""
    t1, t2 = ("left", "right") if run % 4 in (3, 0) else ("fists", "feet")
    return {"T0": "rest", "T1": t1, "T2": t2}


def _subject_number(subject: Any) -> int:
    found = re.fullmatch(r"[Ss]?(\d+)", str(subject))
    if not found or not 1 <= int(found[1]) <= N_SUBJECTS:
        raise InputError(f"data.subjects has {subject!r}; PhysioNet's are 1 to {N_SUBJECTS}.")
    return int(found[1])


@dataclass(frozen=True, kw_only=True)
class PhysioNet(Study):
    """Executed or imagined movement. Without ``path``, MNE downloads the runs that are needed.

    Parameters
    ----------
    runs
        Left or right fist: 4, 8, 12 imagined and 3, 7, 11 executed. Both fists or both feet:
        6, 10, 14 imagined and 5, 9, 13 executed.
    """

    runs: int | Sequence[int] = (4, 8, 12)
    tmin: float | None = 0.0
    tmax: float | None = 3.0
    band: Sequence[float | None] | None = (0.5, 40.0)
    resample: float | None = 80.0

    kind = "physionet"

    def __post_init__(self) -> None:
        super().__post_init__()
        for run in as_list(self.runs) or [None]:
            check_number("data.runs", run, at_least=3, at_most=14, integer=True)
        for subject in as_list(self.subjects):
            _subject_number(subject)
        named = {str(e).upper() for events in (self.class_events() or {}).values() for e in events}
        if named & {"T1", "T2"} and len({_meaning(run)["T1"] for run in as_list(self.runs)}) > 1:
            raise InputError(
                f"T1 and T2 mean different movements within data.runs={as_list(self.runs)}. In "
                "data.classes, name the events left, right, fists, feet or rest."
            )

    def check(self) -> None:
        if self.path is not None:
            super().check()

    def class_events(self) -> dict[str, list[Any]] | None:
        meanings = [_meaning(run) for run in sorted(as_list(self.runs))]
        names = [meaning[event] for meaning in meanings for event in ("T1", "T2")]
        return super().class_events() or {name: [name] for name in names}

    def sources(self, cache: Cache = None) -> list[Source]:
        from bistable_dl.io import find_sources

        self.check()
        subjects = [_subject_number(subject) for subject in as_list(self.subjects)]
        paths = [self.path] if self.path is not None else self._download(subjects)
        found = {}
        keys: dict[str, Any] = {"session_pattern": self.session_pattern, "exclude": self.exclude}
        # The pattern spares the guess at subjects, which the names below replace anyway.
        for source in (s for path in paths for s in find_sources(str(path), "[^/]+$", **keys)):
            if not (match := _FILE.search(Path(source.name).name)):
                continue
            subject, run = int(match[1]), int(match[2])
            if run in as_list(self.runs) and (not subjects or subject in subjects):
                found[subject, run] = dataclasses.replace(
                    source, name=match[0].upper(), subject=f"S{subject:03}", run=str(run)
                )
        people, runs = (sorted({key[part] for key in found}) for part in (0, 1))
        missing = [f"subject {subject}" for subject in subjects if subject not in people]
        missing += [f"run {run}" for run in as_list(self.runs) if run not in runs]
        if missing:
            raise InputError(
                f"data.path={self.path} has no file for {listing(missing)}. PhysioNet's files are "
                "named like S001R04.edf; data.subjects and data.runs choose among them."
            )
        return [found[key] for key in sorted(found)]

    def _download(self, subjects: Sequence[int]) -> list[Path]:
        from mne.datasets import eegbci

        try:
            return eegbci.load_data(
                list(subjects or range(1, N_SUBJECTS + 1)),
                as_list(self.runs),
                update_path=False,
                verbose="error",
            )
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"MNE could not download PhysioNet's recordings: {error}\nOn a machine without a "
                "network, copy them there and set data.path."
            ) from error

    def plan(self, source: Source, recording: Recording) -> pd.DataFrame:
        match = _FILE.search(Path(source.name).name)
        run = int(match[2]) if match else as_list(self.runs)[0]
        names = {event: f"{event}/{meaning}" for event, meaning in _meaning(run).items()}
        recording.events = recording.events.assign(
            event=[names.get(event, event) for event in recording.events["event"]],
            condition="executed" if run % 2 else "imagined",
        )
        return super().plan(source, recording)
