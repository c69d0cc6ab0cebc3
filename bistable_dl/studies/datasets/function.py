"""``data=FILE.py:function``: a study whose recordings a user's function returns."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from bistable_dl._code import Code, CodeError
from bistable_dl.errors import InputError, check_choice
from bistable_dl.io.recording import Recording, Source
from bistable_dl.studies.base import Cache, Recordings, Study
from bistable_dl.studies.datasets.returned import GROUP, Returned, recordings_in
from bistable_dl.studies.settings import as_list
from bistable_dl.trials import Progress, Provenance, Trials

_ABOUT_FILES = ("subject_pattern", "session_pattern", "label_pattern", "log", "variables", "axes")


@dataclass
class _Result:
    code: Code  # kept alive, since its id is the key
    sources: list[Returned]

    @property
    def origins(self) -> list[Provenance]:
        return [each.held.provenance for each in self.sources if isinstance(each.held, Trials)]


# The configurations of a sweep share one Code, and so one call of the function.
_results: weakref.WeakValueDictionary[tuple[int, str], _Result] = weakref.WeakValueDictionary()


@dataclass(frozen=True, kw_only=True)
class FunctionStudy(Study):
    """A study whose recordings come from a function, and then take every step that files do.

    Nobody knows which files the function reads, so it is called in every process that needs the
    trials, and what it returns is hashed.

    Parameters
    ----------
    code
        The function, or ``"FILE.py:name"``. It returns ``Trials``, ``mne.Epochs`` with a
        ``subject`` column, a braindecode data set, or a mapping from subject to ``Epochs`` or
        ``Raw``. If it has an argument ``path``, it gets this study's.
    options
        Its other arguments.
    """

    code: Any
    options: Mapping[str, Any] | None = None

    kind = "function"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "code", Code.of(self.code))
        for key in _ABOUT_FILES:
            if getattr(self, key, None) is not None:
                raise InputError(f"data.{key} is about files, and data={self.code} reads its own.")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_result"}

    def _arguments(self) -> dict[str, Any]:
        path = {} if self.path is None else {"path": self.path}
        return dict(self.code.arguments({**path, **(self.options or {})}, {}))

    @cached_property
    def _result(self) -> _Result:
        key = id(self.code), repr(self._arguments())
        if (result := _results.get(key)) is None:
            value = self.code.call(self._arguments())
            try:
                _results[key] = result = _Result(self.code, recordings_in(value))
            except InputError as error:
                raise CodeError(f"data={self.code}: {error}{self.code.where()}") from error
        return result

    def check(self) -> None:
        self._arguments()

    def needs_reading(self, cache: Cache = None) -> bool:
        """Tell a launcher to leave the call to its jobs."""
        return True

    def download(self, cache: Cache = None) -> None:
        """Fetch nothing: only the function knows what it needs."""

    @property
    def simulated(self) -> bool:
        return super().simulated or any(origin.simulated for origin in self._result.origins)

    def sources(self, cache: Cache = None) -> list[Source]:
        found = self._result.sources
        wanted = [str(subject) for subject in as_list(self.subjects)]
        for subject in wanted:
            check_choice("data.subjects", subject, dict.fromkeys(each.subject for each in found))
        return [source for source in found if not wanted or source.subject in wanted]

    def class_events(self) -> dict[str, list[Any]] | None:
        if self.classes is not None or self.label_column is not None or self.stimulus is not None:
            return super().class_events()
        return {name: [name] for x in self._result.sources for name in x.event_names()} or None

    def plan(self, source: Source, recording: Recording) -> pd.DataFrame:
        plan = super().plan(source, recording)
        if GROUP not in plan:
            return plan
        return plan.drop(columns="group", errors="ignore").rename(columns={GROUP: "group"})

    def load(self, cache: Cache = None, progress: Progress | None = None) -> Trials:
        trials = super().load(cache, progress)
        if any(origin.uses_test_signals for origin in self._result.origins):
            trials.provenance = dataclasses.replace(trials.provenance, uses_test_signals=True)
        return trials

    def recipe(self, trials: Trials | None = None) -> dict[str, Any]:
        """New recordings take the ``data.`` steps, but not what the function itself did."""
        values = super().recipe(trials)
        kept = {key: value for key, value in values.items() if key not in ("code", "options")}
        return kept | {"kind": Recordings.kind}
