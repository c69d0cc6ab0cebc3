"""Choosing the test from the structure of the folds. ``docs/report.md`` gives the reasons.

Three questions decide it. Which test trials could a decoder know from their neighbours in time?
Within which parts must scores be taken, so that recognising a subject, session or recording earns
nothing? And which units vary independently, or nearly so?
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._viz.text import counted
from bistable_dl.results.claims.timeline import Codes, Timeline, codes, positions
from bistable_dl.stats import Dependence, UnitScores

TrainedOn = Mapping[int, Codes]
"""For each fold, the rows of the trial table whose labels its decoder was given."""

_FEWEST_SUBJECTS = 3
_STRETCHES, _SHORTEST_STRETCH = 8, 6
_LEAST_KEPT = 0.5


class NotTestableError(Exception):
    """No valid test exists. The message says why, and what would allow one."""


@dataclass(frozen=True, eq=False)
class Tested:
    """Predictions of one or more seeds, with what each one's decoder had been trained on.

    Every array has an element for each prediction. ``row`` is its place in the trial table, ``fit``
    numbers the decoders, and ``sources`` holds the subjects that each decoder learned from.
    ``place`` numbers the recording if the decoder learned from that, else the session, else the
    subject. ``familiar`` says whether it learned from any of the three. ``distance`` is
    the steps to its nearest training trial, and ``only_later`` holds if no recording has a training
    trial after a test trial.
    """

    table: pd.DataFrame
    timeline: Timeline
    predictions: pd.DataFrame
    row: Codes
    fit: Codes
    sources: Sequence[frozenset[str]]
    place: Codes
    familiar: NDArray[np.bool_]
    distance: NDArray[np.float64]
    only_later: bool

    @classmethod
    def of(cls, table: pd.DataFrame, seeds: Sequence[tuple[pd.DataFrame, TrainedOn]]) -> Tested:
        timeline, subjects = Timeline(table), table["subject"].to_numpy()
        predictions = pd.concat([rows for rows, _ in seeds], ignore_index=True)
        row = pd.Index(table["trial"]).get_indexer(predictions["trial"])
        seed = np.repeat(np.arange(len(seeds)), [len(rows) for rows, _ in seeds])
        folds = predictions["fold"].to_numpy()
        fit, sources = codes(seed, folds), []
        place, distance = timeline.subject[row], np.empty(len(row))
        familiar, only_later = np.zeros(len(row), dtype=bool), True
        for own in positions(fit):
            train = np.asarray(seeds[seed[own[0]]][1][folds[own[0]]], dtype=np.intp)
            sources.append(frozenset(subjects[train]))
            distance[own] = timeline.distance(row[own], train)
            only_later = only_later and timeline.precede(train, row[own])
            for depth, level in enumerate((timeline.subject, timeline.session, timeline.recording)):
                shared = own[np.isin(level[row[own]], level[train])]
                place[shared] = level[row[shared]] + depth * len(table)
                familiar[shared] = True
        return cls(
            table, timeline, predictions, row, fit, sources, place, familiar, distance, only_later
        )

    @cached_property
    def subject(self) -> NDArray[np.object_]:
        return self.table["subject"].to_numpy(dtype=object)[self.row]

    @cached_property
    def answers(self) -> tuple[Codes, Codes]:
        """The true and the predicted class of each prediction."""
        both = codes(np.concatenate([self.predictions["label"], self.predictions["predicted"]]))
        return both[: len(self.row)], both[len(self.row) :]

    @property
    def n_classes(self) -> int:
        return int(self.timeline.label.max()) + 1


@dataclass(frozen=True, eq=False)
class Design:
    """How to test some predictions: score each of ``cells``, and compare the ``unit``s.

    A cell is positions among the predictions. ``by_class`` says that units hold one class each, so
    that classes are compared between units. ``left_out`` is the share of predictions that lie too
    near to training trials to count.
    """

    tested: Tested
    cells: Sequence[Codes]
    unit: NDArray[np.object_]
    noun: str
    dependence: Dependence
    by_class: bool = False
    left_out: float = 0.0

    def _key(self, first: int) -> tuple[str, frozenset[str], int]:
        crossed = self.dependence is Dependence.CROSSED
        sources = self.tested.sources[self.tested.fit[first]] if crossed else frozenset()
        return self.unit[first], sources, self.tested.answers[0][first] if self.by_class else 0

    def scores(self, score: Callable[[Codes], float]) -> UnitScores:
        """Score each cell, and average within units. A cell counts by its precision."""
        y = self.tested.answers[0]
        totals: dict[tuple[str, frozenset[str], int], NDArray[np.float64]] = {}
        for cell in self.cells:
            if np.isfinite(value := score(cell)):
                counts = np.bincount(y[cell])
                weight = 1 / (1 / counts[counts > 0]).sum()
                key = self._key(cell[0])
                totals[key] = totals.get(key, 0) + weight * np.array([value, 1])
        trials = len(np.unique(self.tested.row)) / len(set(self.unit))
        values = {key: float(total / weight) for key, (total, weight) in totals.items()}
        return UnitScores(values, self.dependence, self.noun, resolution=1 / trials)

    def balanced_accuracy(self) -> UnitScores:
        """A cell that lacks a class is scored on the others, and shifted to the same chance."""
        (y, predicted), n_classes = self.tested.answers, self.tested.n_classes

        def score(cell: Codes) -> float:
            if self.by_class:
                return float(np.mean(y[cell] == predicted[cell]))
            present = np.unique(y[cell])
            true = y[cell] == present[:, None]
            shares = true @ (predicted[cell, None] == present).astype(float) / true.sum(1)[:, None]
            return float(np.diag(shares).mean() - shares.mean() + 1 / n_classes)

        return self.scores(score)

    def whole(self) -> Design:
        """Return the same units with all their predictions scored together, as tables show them."""
        crossed = self.dependence is Dependence.CROSSED
        cells = positions(codes(self.unit, self.tested.fit if crossed else 0 * self.tested.fit))
        return replace(self, cells=cells, by_class=False, left_out=0.0)


def _far_from_training(tested: Tested) -> Codes:
    """Drifting signals tell a decoder the time, and persistent labels turn that into a class."""
    if np.isinf(tested.distance).all():
        return np.arange(len(tested.row))
    memory = tested.timeline.memory
    far = tested.distance > memory
    # Where testing follows training, its first trials can serve as the gap.
    if far.mean() >= (_LEAST_KEPT if tested.only_later else 1):
        return np.flatnonzero(far)
    raise NotTestableError(
        f"labels persist for about {counted(memory, 'trial')} and test trials lie that close to "
        "training trials, so a slow drift alone could give this score. Test on whole runs "
        "(protocol=within_subject protocol.by=run) or on new subjects, use blocks with "
        f"protocol.gap={memory}, or refit with protocol.permutations=99"
    )


def _stretches(tested: Tested) -> Codes:
    """Cut each subject's tested trials into stretches of time, longer than the labels' memory."""
    timeline, stretch = tested.timeline, np.zeros(len(tested.row), dtype=np.intp)
    for own in positions(timeline.subject[tested.row]):
        steps, place = np.unique(timeline.step[tested.row[own]], return_inverse=True)
        count = min(_STRETCHES, len(steps) // max(_SHORTEST_STRETCH, 2 * timeline.memory))
        stretch[own] = place * count // len(steps)
    return stretch


def _parts_of_subjects(tested: Tested) -> tuple[Codes, str]:
    timeline, folds = tested.timeline, tested.predictions["fold"].to_numpy()
    for noun, level in {"session": timeline.session, "recording": timeline.recording}.items():
        # Parts of a recording that holds one class would count its peculiarities many times.
        if np.mean(timeline.classes_in(level)[level[tested.row]] == 1) > 0.5:
            return level[tested.row], noun
    in_time = folds[np.argsort(timeline.step[tested.row], kind="stable")]
    n_folds = len(set(folds))
    if n_folds >= 4 * len(set(tested.subject)) and np.count_nonzero(np.diff(in_time)) < n_folds:
        return folds, "test fold"
    return _stretches(tested), "time span"


def _units(tested: Tested) -> tuple[NDArray[np.object_], str, Dependence]:
    subjects = set(tested.subject)
    if len(subjects) >= _FEWEST_SUBJECTS or (len(subjects) > 1 and not tested.familiar.any()):
        return tested.subject, "subject", _dependence(tested)
    # Too few people to compare, so the claim is about these recordings.
    part, noun = _parts_of_subjects(tested)
    names = [f"{subject}/{number}" for subject, number in zip(tested.subject, part, strict=True)]
    return np.array(names, dtype=object), noun, Dependence.MUTUAL


def _dependence(tested: Tested) -> Dependence:
    targets = [set(tested.subject[own]) for own in positions(tested.fit)]
    pairs = list(zip(tested.sources, targets, strict=True))
    everyone = set(tested.subject)
    # Few subjects train each decoder, and every decoder is tried on the same trials.
    distinct = set(tested.sources)
    tries = codes(tested.row, tested.predictions["fold"]).max() + 1
    if len(distinct) > 2 and tries >= 2 * len(np.unique(tested.row)):
        uses = pd.Series([subject for sources in distinct for subject in sources]).value_counts()
        few = max(map(len, distinct)) <= max(1, len(everyone) / 4)
        if few and uses.max() <= len(distinct) / 2 and not any(s & t for s, t in pairs):
            return Dependence.CROSSED
    if any(sources & everyone and len(sources | own) > 1 for sources, own in pairs):
        return Dependence.MUTUAL
    return Dependence.NONE


def _holding_two_classes(tested: Tested, kept: Codes, *keys: object) -> list[Codes]:
    y = tested.answers[0]
    cells = (kept[cell] for cell in positions(codes(*keys)[kept]))
    return [cell for cell in cells if (y[cell] != y[cell[0]]).any()]


def _one_class_places(tested: Tested) -> str | None:
    """Name the level at which a decoder could tell the class by recognising where it is."""
    timeline, n = tested.timeline, len(tested.table)
    levels = {"subject": timeline.subject, "session": timeline.session}
    for depth, (name, level) in enumerate((levels | {"recording": timeline.recording}).items()):
        classes = timeline.classes_in(level)
        shared = tested.familiar & (tested.place // n >= depth)
        if (classes[level[tested.row[shared]]] == 1).sum() > len(tested.row) / 10:
            return name
    return None


def choose_design(tested: Tested) -> Design:
    """Return the design of a test that holds its level, or raise ``NotTestableError``."""
    kept = _far_from_training(tested)
    unit, noun, dependence = _units(tested)
    design = Design(tested, [], unit, noun, dependence, left_out=1 - len(kept) / len(unit))
    # Pooling folds biases the score, mostly downwards: what one fold tests, the others lack.
    sticky = tested.timeline.memory > 0
    sources = codes(np.array([*tested.sources, None], dtype=object)[tested.fit])
    pooled = sources if dependence is Dependence.CROSSED else 0 * sources
    for within, enough in ((tested.fit, 0.2 if sticky else 0.6), (pooled, 0.5)):
        cells = _holding_two_classes(tested, kept, unit, tested.place, within)
        if sum(map(len, cells)) >= enough * len(kept):
            if len({unit[cell[0]] for cell in cells}) < 2:
                break
            return replace(design, cells=cells)
    if level := _one_class_places(tested):
        advice = "protocol.by=run with several runs of each class, or " * (level == "recording")
        raise NotTestableError(
            f"each {level} holds one class and lies on both sides of a split, so recognising the "
            f"{level} would give this score. Use {advice}protocol=leave_subject_out"
        )
    y = tested.answers[0]
    cells = [kept[cell] for cell in positions(codes(unit, pooled, y)[kept])]
    holders = pd.Series([unit[cell[0]] for cell in cells]).groupby([y[c[0]] for c in cells])
    if holders.ngroups < tested.n_classes or holders.nunique().min() < 2:
        raise NotTestableError(
            f"a test needs each class in the test trials of at least two {noun}s. Record more "
            "subjects or runs, or refit with protocol.permutations=99"
        )
    # Units of different classes share their decoders' leanings, whoever trained them.
    dependence = Dependence.MUTUAL if dependence is Dependence.NONE else dependence
    return replace(design, cells=cells, by_class=True, dependence=dependence)
