"""Small simulated studies with the nuisances of real ones, and the protocols tried on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bistable_dl.evaluation import (
    CrossCondition,
    CrossSession,
    LearningCurve,
    LeaveSubjectOut,
    PooledKFold,
    Protocol,
    Split,
    Transfer,
    WithinSubject,
)
from bistable_dl.evaluation.protocols.calibration import Calibration


@dataclass(frozen=True, kw_only=True)
class Study:
    """Sizes of signal are in deviations of a trial's white noise."""

    subjects: int = 8
    runs: int = 1
    trials: int = 30
    classes: int = 2
    channels: int = 4
    dwell: float = 0.0
    """The mean number of trials for which a label lasts, gamma-distributed as percepts are."""
    bias: float = 0.0
    """The spread of each run's log odds for the first class."""
    lean: float = 0.0
    """Their mean."""
    one_class_per: str = ""
    drift: float = 0.0
    """A smooth wander of each channel, which lasts some 15 trials."""
    offset: float = 0.0
    """A constant for each run and channel."""

    def _labels(self, rng: np.random.Generator) -> np.ndarray:
        if self.dwell:
            lengths = np.ceil(rng.gamma(2, (self.dwell - 0.5) / 2, 2 * self.trials)).astype(int)
            steps = rng.integers(1, self.classes, len(lengths))
            sequence = np.repeat(
                (rng.integers(self.classes) + steps.cumsum()) % self.classes, lengths
            )
            return sequence[rng.integers(self.trials) :][: self.trials]
        odds = np.ones(self.classes)
        odds[0] = np.exp(rng.normal(self.lean, self.bias))
        return rng.choice(self.classes, self.trials, p=odds / odds.sum())

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        subject, run, place = np.indices((self.subjects, self.runs, self.trials)).reshape(3, -1)
        if self.one_class_per:
            groups = (
                rng.permutation(self.subjects)[subject] if self.one_class_per == "subject" else run
            )
            y = groups % self.classes
        else:
            y = np.concatenate([self._labels(rng) for _ in range(self.subjects * self.runs)])
        return pd.DataFrame(
            {
                "label": y.astype(str),
                "subject": subject,
                "session": run,
                "recording": subject * self.runs + run,
                "condition": rng.integers(2, size=len(y)),
                "onset": place,
            }
        )

    def signals(self, table: pd.DataFrame, effect: float, rng: np.random.Generator) -> np.ndarray:
        """Return ``(trials, channels, 1)``. With no effect they are drawn without the labels."""
        shape = (self.subjects * self.runs, self.trials + 60, self.channels)
        wander = lfilter([1], np.poly([0.87, 0.87]), rng.standard_normal(shape), axis=1)[:, 60:]
        levels = self.drift * wander / 10.7 + self.offset * rng.standard_normal(shape)[:, :1]
        levels = levels.reshape(len(table), self.channels)
        y = table["label"].to_numpy().astype(int)
        levels += effect * (y[:, None] == np.arange(self.channels) % self.classes)
        return levels[..., None] + rng.standard_normal((*levels.shape, 1))


@dataclass(frozen=True, kw_only=True)
class EarlyToLate(Protocol):
    """A protocol such as a user might write: train on each subject's first half."""

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        for subject, rows in table.groupby("subject").indices.items():
            early, late = np.array_split(rows, 2)
            yield Split(f"subject {subject}", early, late)


@dataclass(frozen=True)
class Case:
    """A study and a protocol. ``effect`` is the size at which power is measured, if it is."""

    study: Study
    protocol: Protocol = field(default_factory=lambda: LeaveSubjectOut(folds=4))
    effect: float = 0.0
    paired: bool = False
    rivals: int = 1

    @property
    def effects(self) -> Sequence[float]:
        """An effect for each decoder: each sees signals of its own, with the same labels."""
        copies = 2 if self.paired else 1
        return [0.0] * max(copies, self.rivals) + [self.effect] * copies * (self.effect > 0)


BY_RUN = WithinSubject(by="run")
PERCEPTS: dict[str, Any] = {"dwell": 8, "drift": 1.0}
UNEVEN: dict[str, Any] = {"bias": 0.8, "offset": 1.0, "drift": 0.5}
LONG = Study(subjects=4, trials=80, channels=12, dwell=10, drift=2.0)
CASES = {
    "subjects": Case(Study(subjects=6), LeaveSubjectOut(), 0.5, paired=True),
    "subjects_percepts": Case(Study(subjects=12, **PERCEPTS), effect=0.6, paired=True),
    "subjects_biased": Case(Study(lean=1.0, **UNEVEN), effect=1.0),
    "subjects_three_classes": Case(Study(classes=3, **PERCEPTS), effect=0.9),
    "subjects_best_of_six": Case(Study(), LeaveSubjectOut(folds=2), 0.6, rivals=6),
    "patients": Case(Study(subjects=12, trials=12, one_class_per="subject", offset=1), effect=1.7),
    "runs_percepts": Case(Study(subjects=5, runs=2, **PERCEPTS), BY_RUN, 0.9, paired=True),
    "runs_of_one_class": Case(
        Study(subjects=1, runs=8, trials=10, one_class_per="run", offset=0.5), BY_RUN, 1.2
    ),
    "one_subject_runs": Case(Study(subjects=1, runs=6, **PERCEPTS), BY_RUN, 0.8),
    "blocks": Case(Study(subjects=4, runs=2, **UNEVEN), WithinSubject(by="blocks", folds=3), 0.6),
    "blocks_percepts": Case(LONG, WithinSubject(by="blocks", folds=4)),
    "blocks_percepts_gap": Case(LONG, WithinSubject(by="blocks", folds=4, gap=10), 0.9),
    "random_percepts": Case(
        Study(subjects=4, trials=60, **PERCEPTS), WithinSubject(by="random", train_per_class=10)
    ),
    "random_faint_memory": Case(
        Study(subjects=6, trials=60, dwell=2.3, drift=2.0),
        WithinSubject(by="random", train_per_class=15),
    ),
    "pooled": Case(Study(subjects=6, runs=2, **UNEVEN), PooledKFold(folds=4), 0.65),
    "pooled_one_subject": Case(
        Study(subjects=1, trials=120, drift=1.0), PooledKFold(folds=4), 0.75
    ),
    "sessions": Case(Study(runs=2, **UNEVEN), CrossSession(per_subject=False), 0.6),
    "conditions": Case(Study(trials=40, **UNEVEN), CrossCondition(), 0.6),
    "learning_curve": Case(Study(**PERCEPTS), LearningCurve(folds=4, sizes=[3]), 0.8),
    "transfer": Case(Study(lean=1.0, **UNEVEN), Transfer(), 1.2, paired=True),
    "calibration": Case(Study(subjects=6, trials=80, **PERCEPTS), Calibration(sizes=[8]), 0.7),
    "early_to_late": Case(Study(trials=80, **PERCEPTS), EarlyToLate(), 0.9, paired=True),
    "early_to_late_one_subject": Case(
        Study(subjects=1, trials=240, **PERCEPTS), EarlyToLate(), 1.2
    ),
    "refits_percepts": Case(
        Study(subjects=1, trials=120, **PERCEPTS),
        WithinSubject(by="random", train_per_class=20, permutations=19),
        1.0,
    ),
}
