"""Any data set of MOABB, which is an extra."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from bistable_dl._cache.arrays import cached_entry, entry_folder, open_entry
from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError, check_choice, require, suggestion
from bistable_dl.io.recording import ReadOptions, Recording, Source
from bistable_dl.studies.base import Cache, Study
from bistable_dl.studies.settings import as_list


@functools.lru_cache(maxsize=8)
def _dataset(name: str, options: str) -> Any:
    datasets = require("moabb.datasets", "moabb", "data=moabb")
    known = {kind.__name__: kind for kind in datasets.utils.dataset_list}
    known["FakeDataset"] = require("moabb.datasets.fake", "moabb", "data=moabb").FakeDataset
    if name not in known:
        raise InputError(
            f"data.name={name!r} is not one of MOABB's data sets.{suggestion(name, known)} "
            "They are the classes of moabb.datasets, such as BNCI2014_001."
        )
    # Without a seed the fake signals differ on every reading, and could not be cached.
    seeded = {"seed": 0} if name.startswith("Fake") else {}
    try:
        return known[name](**{**seeded, **json.loads(options)})
    except (TypeError, ValueError, AssertionError) as error:
        raise InputError(f"{name} refused data.options={options}: {error}") from error


@functools.lru_cache(maxsize=1)
def _subject_runs(name: str, options: str, subject: Any) -> Any:
    """MOABB reads a subject at a time, so the last one is kept for its other runs."""
    state = np.random.get_state()
    try:
        return _dataset(name, options).get_data([subject])[subject]
    except (OSError, RuntimeError) as error:
        raise InputError(f"MOABB could not fetch subject {subject} of {name}: {error}") from error
    finally:
        np.random.set_state(state)


@dataclass(frozen=True, kw_only=True)
class _Run(Source):
    dataset: str
    options: str
    key: Any

    def read(self, options: ReadOptions) -> Recording:
        from bistable_dl.io import recording_from_mne

        raw = _subject_runs(self.dataset, self.options, self.key)[self.session][self.run]
        # MOABB's annotations name the events, and already start at its trial interval.
        raw = raw.copy().drop_channels(
            [
                n
                for n, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
                if kind == "stim"
            ]
        )
        return recording_from_mne(raw, options)

    def identity(self) -> dict[str, Any]:
        return {"name": self.dataset, "options": self.options, "moabb": metadata.version("moabb")}


@dataclass(frozen=True, kw_only=True)
class MOABB(Study):
    """A data set of MOABB: ``data=moabb``.

    Classes and trial length default to the data set's; time 0 is the start of its interval.

    Parameters
    ----------
    name
        A class of ``moabb.datasets``, such as ``BNCI2014_001``.
    options
        That class's arguments.
    """

    name: str = "FakeDataset"
    options: Mapping[str, Any] | None = None

    kind = "moabb"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.path is not None:
            raise InputError(
                "data.path does not apply to data=moabb, which keeps its downloads under "
                "$MNE_DATA. For files of your own, use data=recordings."
            )
        if not isinstance(self.options, Mapping | None):
            raise InputError(f"data.options={self.options!r} must map arguments to values.")

    @property
    def simulated(self) -> bool:
        return str(self.name).startswith("Fake")

    @property
    def _key(self) -> tuple[str, str]:
        return str(self.name), json.dumps(plain(self.options or {}), sort_keys=True)

    def _subjects(self) -> list[Any]:
        known = {str(subject): plain(subject) for subject in _dataset(*self._key).subject_list}
        wanted = [str(subject) for subject in as_list(self.subjects)]
        for subject in wanted:
            check_choice("data.subjects", subject, known)
        return [key for subject, key in known.items() if not wanted or subject in wanted]

    def check(self) -> None:
        self._subjects()

    def class_events(self) -> dict[str, list[Any]] | None:
        return super().class_events() or {name: [name] for name in _dataset(*self._key).event_id}

    def trial_window(self, recording: Recording) -> tuple[float, float]:
        tmin, tmax = super().trial_window(recording)
        if self.tmax is None:
            start, stop = _dataset(*self._key).interval
            tmax = float(stop - start)
        return tmin, tmax

    def _listing(self, subject: Any, cache: Cache) -> Path:
        """Only reading a subject tells its sessions and runs, so their list is cached too."""
        return entry_folder(cache, "moabb", [*self._key, subject, metadata.version("moabb")])

    def _unread(self, cache: Cache) -> list[Any]:
        return [s for s in self._subjects() if open_entry(self._listing(s, cache)) is None]

    def needs_reading(self, cache: Cache = None) -> bool:
        """Whether ``sources`` and ``identity`` would have to read recordings."""
        return bool(self._unread(cache))

    def download(self, cache: Cache = None) -> None:
        """Fetch the files of the subjects that have not been read yet, without reading them."""
        if unread := self._unread(cache):
            try:
                _dataset(*self._key).download(subject_list=unread)
            except (OSError, RuntimeError) as error:
                raise InputError(f"MOABB could not fetch {self.name}: {error}") from error

    def sources(self, cache: Cache = None) -> list[Source]:
        (name, options), sources = self._key, []
        for subject in self._subjects():

            def runs(_: object, subject: Any = subject) -> list[tuple[str, str]]:
                sessions = _subject_runs(name, options, subject)
                return [(session, run) for session in sessions for run in sessions[session]]

            sources += [
                _Run(
                    name=f"sub-{subject}_ses-{session}_run-{run}",
                    subject=str(subject),
                    session=session,
                    run=run,
                    dataset=name,
                    options=options,
                    key=subject,
                )
                for session, run in cached_entry(self._listing(subject, cache), runs).meta
            ]
        return list(sources)
