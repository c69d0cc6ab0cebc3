"""Several studies as one, to train on one data set and test on another."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bistable_dl._code import Code
from bistable_dl.errors import InputError, listing
from bistable_dl.io.recording import Source
from bistable_dl.studies.base import Cache, Study, make_study
from bistable_dl.trials import Trials

_EXAMPLE = (
    "'data.studies={public:{data:physionet},lab:{data:recordings,path:/study,"
    "classes:{left:T1,right:T2}}}'"
)


@dataclass(frozen=True, kw_only=True)
class Combined(Study):
    """Studies on their common channels, with each one's name as the ``condition``.

    Any other key set here applies to all of them, unless their own keys say otherwise.

    Parameters
    ----------
    studies
        Maps a name to a ``Study``, or to its keys with ``data`` for its kind.
    same_subjects
        Whether equal ids are one person. If not, subjects get their study's name in front.
    """

    studies: Mapping[str, Study | Mapping[str, Any]] | None = None
    same_subjects: bool = False

    kind = "combined"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.studies is not None:
            self.members()

    def members(self) -> dict[str, Study]:
        if not isinstance(self.studies, Mapping) or len(self.studies) < 2:
            raise InputError(f"data.studies must name two or more studies, such as {_EXAMPLE}.")
        shared = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(Study)
            if getattr(self, field.name) != field.default
        }
        members = {}
        for name, study in self.studies.items():
            if isinstance(study, Study):
                members[str(name)] = dataclasses.replace(study, **shared)
            elif isinstance(study, Mapping):
                keys = {**shared, **study}
                kind = keys.pop("data", "recordings")
                members[str(name)] = make_study(kind, keys, f"data.studies.{name}")
            else:
                raise InputError(f"data.studies.{name} must be a study's keys, as in {_EXAMPLE}.")
        return members

    @property
    def simulated(self) -> bool:
        return any(member.simulated for member in self.members().values())

    def check(self) -> None:
        for member in self.members().values():
            member.check()
        self.class_names()

    def sources(self, cache: Cache = None) -> list[Source]:
        return [source for member in self.members().values() for source in member.sources(cache)]

    def class_names(self) -> list[str] | None:
        names = {key: member.class_names() for key, member in self.members().items()}
        stated = {key: classes for key, classes in names.items() if classes is not None}
        if len({frozenset(classes) for classes in stated.values()}) > 1:
            found = "; ".join(f"{key} has {listing(classes)}" for key, classes in stated.items())
            raise InputError(f"The studies' classes must have the same names, but {found}.")
        return next(iter(stated.values()), None)

    def settings(self) -> dict[str, Any]:
        members = [[name, member.settings()] for name, member in self.members().items()]
        values = {"kind": self.kind, "studies": members, "same_subjects": self.same_subjects}
        return values | ({"code": code.identity()} if (code := Code.of_class(self)) else {})

    def recipe(self, trials: Trials | None = None) -> dict[str, Any]:
        """New recordings are prepared as the first study's are."""
        return next(iter(self.members().values())).recipe(trials)

    def trials_from(self, *arguments: Any, **keywords: Any) -> Trials:
        return next(iter(self.members().values())).trials_from(*arguments, **keywords)
