"""``Study``: recordings, and the settings that turn them into ``Trials``."""

from __future__ import annotations

import dataclasses
import glob
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import mne
import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import hashed, plain
from bistable_dl._code import Code
from bistable_dl.errors import InputError, check_choice, check_number, listing, suggestion
from bistable_dl.io.events.names import named
from bistable_dl.io.recording import PATH_LABEL, Recording, Source
from bistable_dl.simulation.folders import is_simulated
from bistable_dl.studies.pipeline import labels, spans
from bistable_dl.studies.pipeline.interface import Cache as Cache
from bistable_dl.studies.pipeline.interface import Preparable
from bistable_dl.studies.settings import as_list
from bistable_dl.trials import Progress, Trials

KINDS: dict[str, type[Study]] = {}
"""Studies by their ``data=`` name; ``datasets.registry`` enters them. No file names a module."""


@dataclass(frozen=True, kw_only=True)
class Study(Preparable):
    """The base of all studies. Fields are the ``data.`` keys; ``load`` gives the trials.

    A new kind of study overrides ``sources`` (where recordings come from), ``class_events``
    (its default classes) or ``plan`` (how events become trials).
    """

    kind: ClassVar[str] = "recordings"
    """Names the study in recipes and as ``data=``, so it never changes."""
    selection_keys: ClassVar[tuple[str, ...]] = (
        "path",
        "subjects",
        "subject_pattern",
        "session_pattern",
        "exclude",
    )
    """Keys that only choose recordings. The recordings' own identities stand in for them."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("step", "label_pattern"):
            if getattr(self, key) is not None and not self.classes_are_events:
                raise InputError(f"data.{key} does not apply to data={self.kind}.")

    @property
    def simulated(self) -> bool:
        """Whether the signals come from a simulator, even by way of files that it wrote."""
        return self.path is not None and is_simulated(str(self.path))

    def check(self) -> None:
        """Refuse a path that is not there, without reading anything."""
        if self.path is None:
            raise InputError(
                f"data={self.kind} needs data.path: a folder, a BIDS root, a glob or one file."
            )
        path = Path(str(self.path)).expanduser()
        if not path.exists() and not next(glob.iglob(str(path), recursive=True), None):  # noqa: PTH207
            beside = path.parent.glob("*") if path.parent.is_dir() else ()
            hint = suggestion(path.name, (other.name for other in beside))
            raise InputError(f"data.path={self.path} does not exist, and matches no file.{hint}")

    def sources(self, cache: Cache = None) -> list[Source]:
        """Return the recordings, found but not read."""
        self.check()
        return self.sources_at(str(self.path))

    def sources_at(self, path: str | Path) -> list[Source]:
        """Return the recordings at any path, found as this study's are."""
        from bistable_dl.io import find_sources

        return find_sources(
            path,
            self.subject_pattern,
            [str(subject) for subject in as_list(self.subjects)] or None,
            session_pattern=self.session_pattern,
            exclude=self.exclude,
            options=self,
        )

    def members(self) -> dict[str, Study]:
        """Return the studies whose recordings make up this one, by name."""
        return {"": self}

    def class_events(self) -> dict[str, list[Any]] | None:
        """Return each class's events, in order. ``None`` makes a class of each kind of epoch."""
        if self.classes is None:
            return None
        if isinstance(self.classes, Mapping):
            return {str(name): as_list(events) for name, events in self.classes.items()}
        return {str(name): [name] for name in self.classes}

    def class_names(self) -> list[str] | None:
        """Return the classes in order, or ``None`` if the files decide them."""
        classes = self.class_events()
        return None if classes is None else list(classes)

    def trial_window(self, recording: Recording) -> tuple[float, float]:
        """Return a trial's start and end, in seconds from its onset."""
        signals = recording.signals
        start, stop = 0.0, max(self.tmin or 0.0, 0.0) + 1.0
        if self.step is not None:
            stop = max(self.tmin or 0.0, 0.0) + self.step
        elif isinstance(signals, mne.BaseEpochs):
            start, stop = signals.tmin, signals.tmin + len(signals.times) / signals.info["sfreq"]
        return (
            float(start if self.tmin is None else self.tmin),
            float(stop if self.tmax is None else self.tmax),
        )

    def plan(self, source: Source, recording: Recording) -> pd.DataFrame:
        """Return a row per would-be trial: ``onset``, ``label``, ``reason`` and its columns."""
        epoched = isinstance(recording.signals, mne.BaseEpochs)
        if epoched and self.step is not None:
            spans.lay_end_to_end(recording)
        plan, window = self._labelled(recording, epoched), self.trial_window(recording)
        if self.step is None:
            if not (epoched or self.stimulus) and spans.could_give_several(plan, window):
                recording.notes.append(spans.ADVICE)
            return plan
        if self.event_duration is not None:
            plan = spans.lasting(plan, self.event_duration, recording)
        return spans.windows(plan, window, self.step, recording)

    def _labelled(self, recording: Recording, epoched: bool) -> pd.DataFrame:
        events, classes = labels.tidy_events(recording.events), self.class_events()
        stimuli = [] if epoched else as_list(self.stimulus)
        if self.label_pattern is not None:
            if PATH_LABEL not in events:
                raise InputError("data.label_pattern needs recordings that are files.")
            classes = classes or {name: [name] for name in events[PATH_LABEL][:1]}
            if not epoched:
                # The first event is the whole recording. Its label goes to each stimulus, if any.
                shown = events[1:][named(events["event"][1:], stimuli)]
                events = shown if stimuli else events[:1]
        if classes is None and (self.answer_column or not epoched):
            counts = [f"{name} ({n})" for name, n in events["event"].value_counts().items()]
            raise InputError(
                "data.classes must say which events are the classes, such as "
                f"'data.classes={{left:T1,right:T2}}'. The events here: {listing(counts)}."
            )
        classes = classes or {name: [name] for name in events["event"] if name != labels.UNNAMED}
        if self.label_pattern is not None and stimuli:
            plan = events.assign(label=labels.match_events(events[PATH_LABEL], classes), reason="")
            plan = plan[plan["label"] != ""]
        elif self.answer_column and len(events):
            plan = labels.read_answers(events, stimuli, classes, str(self.answer_column))
        elif stimuli:
            plan = labels.pair_answers(events, stimuli, classes)
        else:
            plan = labels.plan_events(events, classes, epoched or self.label_column is not None)
        if stimuli and isinstance(self.stimulus, Mapping):
            contrasts = {str(name): value for name, value in self.stimulus.items()}
            shown = labels.match_events(plan["event"], {name: [name] for name in contrasts})
            plan = plan.assign(contrast=[contrasts.get(name) for name in shown])
        if self.max_reaction_time is not None and len(plan):
            plan = labels.without_slow_answers(plan, self.max_reaction_time)
        if self.unanswered == "keep":
            plan = plan.assign(reason=plan["reason"].replace(labels.UNANSWERED, ""))
        return plan if epoched else labels.without_duplicates(plan)

    def settings(self) -> dict[str, Any]:
        """Return the keys that change the trials of given recordings, as plain values."""
        values = {k: v for k, v in hashed(self).items() if k not in self.selection_keys}
        values["log"] = self.log is not None  # a path; the files it leads to count as inputs
        if code := Code.of_class(self):
            values["code"] = code.identity()
        # Digests ignore the order of a mapping's keys, and the classes' order matters.
        return {"kind": self.kind, **values, "class_order": self.class_names()}

    def identity(self, cache: Cache = None) -> dict[str, Any]:
        """Return ``settings`` and ``inputs`` (name -> digest): all that decides the trials."""
        from bistable_dl.studies.pipeline.cached import study_identity

        return study_identity(self, cache)

    def load(self, cache: Cache = None, progress: Progress | None = None) -> Trials:
        """Return the trials, memory-mapped from the cache; recordings not yet there are read."""
        from bistable_dl.studies.pipeline.cached import load_study

        return load_study(self, cache, progress)

    def continuous(self) -> Iterator[tuple[Source, Recording]]:
        """Yield each recording cleaned but not cut, so without the steps that work per trial."""
        from bistable_dl.studies.pipeline.uncached import cleaned_recording

        for member in self.members().values():
            for source in member.sources():
                yield source, cleaned_recording(member, source)

    def recipe(self, trials: Trials | None = None) -> dict[str, Any]:
        """Return how new recordings are to be prepared, as JSON values and without paths.

        Given this study's ``trials``, whatever the files decided (rate, window, classes) is
        fixed at their values, so that any other recording gives trials of the same shape.
        """
        values = {**self.settings(), "where": None, "condition": None, "log": None}
        if self.log is not None:
            pattern = Path(str(self.log)).expanduser()
            values["log"] = pattern.name if pattern.is_absolute() else str(self.log)
        if trials is not None:
            values |= self._as_in(trials)
        return values

    def _as_in(self, trials: Trials) -> dict[str, Any]:
        classes = self.class_events() or {name: [name] for name in trials.classes}
        return {
            "resample": trials.sfreq,
            "tmin": trials.tmin,
            "tmax": trials.tmin + trials.n_times / trials.sfreq,
            "classes": plain(classes),
            "class_order": list(classes),
        }

    @staticmethod
    def from_recipe(recipe: Mapping[str, Any]) -> Study:
        """Rebuild the study that wrote a recipe. It has no recordings; use ``trials_from``."""
        values = dict(recipe)
        order, classes = values.pop("class_order", None), values.get("classes")
        if isinstance(classes, Mapping) and order and set(order) == set(classes):
            values["classes"] = {name: classes[name] for name in order}
        if code := values.pop("code", None):
            values.pop("kind", None)
            study: Study = Code.recall(code).load()(**values)
            return study
        return make_study(values.pop("kind", None), values, "The recipe")

    def trials_from(
        self,
        recording: Source | mne.io.BaseRaw | mne.BaseEpochs,
        ch_names: Sequence[str],
        step: float | None = None,
        onsets: Sequence[float] | None = None,
    ) -> Trials:
        """Prepare one new recording as this study's were, on the named channels.

        Trials without a known class get an empty label. Events are ignored if ``step`` (a window
        starts every so many seconds) or ``onsets`` (the trials' times) is given.
        """
        from bistable_dl.studies.pipeline.uncached import new_trials

        check_number("step", step, above=0, optional=True)
        study = dataclasses.replace(self, channels=list(ch_names), unanswered="keep")
        return new_trials(study, recording, step, onsets)


def make_study(kind: Any, values: Mapping[str, Any], owner: str) -> Study:
    """Build a study from its ``data=`` name and keys. ``owner`` is what messages blame."""
    check_choice(f"{owner}: data", kind, KINDS)
    known = [field.name for field in dataclasses.fields(KINDS[kind])]
    for key in values:
        if key not in known:
            raise InputError(
                f"{owner} has the key {key!r}, which data={kind} has not.{suggestion(key, known)}"
            )
    return KINDS[kind](**values)


@dataclass(frozen=True, kw_only=True)
class Recordings(Study):
    """Any study on disk: ``data=recordings``."""


@dataclass(frozen=True, kw_only=True)
class Paradigm(Study):
    """A paper's study: the user's recordings of it, or without ``path`` a simulation.

    Parameters
    ----------
    effect
        The size of the simulated effect: 1 is the default, and 0 none.
    seed
        The simulator's seed.
    simulation
        The simulator's sizes, such as ``{"subjects": 4}``.
    """

    effect: float = 1.0
    seed: int = 0
    simulation: Mapping[str, Any] | None = None

    selection_keys = (*Study.selection_keys, "effect", "seed", "simulation")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("data.effect", self.effect, at_least=0)
        check_number("data.seed", self.seed, at_least=0, integer=True)
        if not isinstance(self.simulation, Mapping | None):
            raise InputError(
                f"data.simulation={self.simulation!r} must be a mapping of sizes, such as "
                "'data.simulation={subjects:4}'."
            )
        # data.simulation is ignored instead, since experiments set it and also take data.path.
        if self.path is not None and self.effect != 1:
            raise InputError(
                f"data.effect={self.effect:g} shapes the simulator only, but data.path={self.path} "
                "is set. Remove one of them."
            )

    @property
    def simulated(self) -> bool:
        return self.generated or super().simulated

    @property
    def generated(self) -> bool:
        return self.path is None

    def check(self) -> None:
        if self.path is None:
            self.sources()
        else:
            super().check()

    def sources(self, cache: Cache = None) -> list[Source]:
        if self.path is not None:
            return super().sources(cache)
        from bistable_dl import simulation

        sizes = {str(key): value for key, value in (self.simulation or {}).items()}
        if clash := {"effect", "seed"} & set(sizes):
            raise InputError(f"Set data.{min(clash)}, not data.simulation.{min(clash)}.")
        sources = getattr(simulation, self.kind)(effect=self.effect, seed=self.seed, **sizes)
        wanted = [str(subject).removeprefix("sub-").zfill(2) for subject in as_list(self.subjects)]
        for subject in wanted:
            check_choice("data.subjects", subject, np.unique([s.subject for s in sources]).tolist())
        return [source for source in sources if not wanted or source.subject in wanted]
