"""The evaluation protocols. Each says only which trials train and which test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, check_choice, check_number, listing
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.evaluation.protocols.base import Fold as Fold
from bistable_dl.evaluation.protocols.base import Protocol as Protocol
from bistable_dl.evaluation.protocols.base import Split
from bistable_dl.evaluation.protocols.rows import Rows


def _all(table: pd.DataFrame) -> Rows:
    return np.arange(len(table))


def _subjects(table: pd.DataFrame) -> dict[str, Rows]:
    return splits.by_value(table, _all(table), "subject")


def _pools(table: pd.DataFrame, name: str, rows: Rows, within: str | None) -> dict[str, Rows]:
    """Name the rows, or divide them by the column ``within`` and name each part."""
    if within is None:
        return {name: rows}
    check_choice("protocol.within", within, table.columns)
    parts = splits.by_value(table, rows, within)
    return {f"{name}, {within} {value}": part for value, part in parts.items()}


def _several_subjects(table: pd.DataFrame, needed: int = 2) -> dict[str, Rows]:
    subjects = _subjects(table)
    if len(subjects) < needed:
        way_out = "Use protocol=within_subject" if needed == 2 else "Lower protocol.folds"
        raise InputError(
            f"This protocol needs at least {needed} subjects, and found {len(subjects)} "
            f"({listing(subjects)}). {way_out}, or set data.subject_pattern if subjects "
            "were not told apart."
        )
    return subjects


def _subject_splits(table: pd.DataFrame, folds: int | None) -> Iterator[Split]:
    subjects = list(_several_subjects(table, folds or 2).values())
    for test in splits.deal(subjects, folds or len(subjects)):
        name = "subject " + listing(table["subject"].iloc[test].unique())
        yield Split(name, splits.without(_all(table), test), test)


def _leave_each_out(name: str, parts: list[Rows]) -> Iterator[Split]:
    rows = splits.joined(parts)
    for number, test in enumerate(parts, 1):
        yield Split(f"{name} {number}", splits.without(rows, test), test)


def _too_few(name: str, count: int, key: str) -> str:
    return f"No fold for {name}: a class has fewer than {count} trials. Lower protocol.{key}."


@dataclass(frozen=True, kw_only=True)
class LeaveSubjectOut(Protocol):
    """Test on each subject, or on each of ``folds`` groups of subjects; train on the others.

    Parameters
    ----------
    folds
        The number of groups, dealt in turn. By default each subject is a fold.
    """

    folds: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("protocol.folds", self.folds, at_least=2, integer=True, optional=True)

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        return _subject_splits(table, self.folds)


@dataclass(frozen=True, kw_only=True)
class WithinSubject(Protocol):
    """Train and test on one subject at a time.

    Parameters
    ----------
    by
        ``"run"`` leaves out each recording, and ``"blocks"`` each stretch of time. ``"auto"`` goes
        by run for a subject with three or more. ``"random"`` trains on random trials and tests on
        the rest, as Hramov et al. did.
    folds
        The number of blocks.
    train_per_class
        The number of random trials of each class to train on.
    repeats
        The number of random draws for each subject.
    within
        A column of the trial table, each value of which is taken by itself.
    """

    by: str = "auto"
    folds: int = 5
    train_per_class: int = 35
    repeats: int = 1
    within: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("protocol.by", self.by, ("auto", "run", "blocks", "random"))
        check_number("protocol.folds", self.folds, at_least=2, integer=True)
        check_number("protocol.train_per_class", self.train_per_class, at_least=1, integer=True)
        check_number("protocol.repeats", self.repeats, at_least=1, integer=True)
        if self.repeats > 1 and self.by != "random":
            raise InputError("protocol.repeats above 1 needs protocol.by=random.")

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        pools: dict[str, Rows] = {}
        for subject, rows in _subjects(table).items():
            pools |= _pools(table, f"subject {subject}", rows, self.within)
        for name, rows in pools.items():
            runs = list(splits.by_value(table, rows, "recording").values())
            if self.by == "random":
                for own in rng.spawn(self.repeats):
                    train = splits.sample_per_class(table, rows, self.train_per_class, own)
                    if train is None:
                        yield _too_few(name, self.train_per_class, "train_per_class")
                        break
                    yield Split(name, train, splits.without(rows, train))
            elif self.by == "blocks" or (self.by == "auto" and len(runs) < 3):
                blocks = splits.contiguous_blocks(table, rows, self.folds)
                yield from _leave_each_out(f"{name}, block", blocks)
            elif len(runs) < 2:
                yield f"No fold for {name}: there is one run. Use protocol.by=blocks."
            else:
                yield from _leave_each_out(f"{name}, run", runs)


@dataclass(frozen=True, kw_only=True)
class Transfer(Protocol):
    """Fit once on each subject (tag ``source``), and test on every subject.

    Parameters
    ----------
    held_out
        The source is tested on this last share of each class, and trains on the rest.
    train_per_class
        If set, the source trains on this many random trials a class, and is tested on the rest.
    """

    held_out: float = 0.3
    train_per_class: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("protocol.held_out", self.held_out, at_least=0, below=1)
        count = self.train_per_class
        check_number("protocol.train_per_class", count, at_least=1, integer=True, optional=True)

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        for source, rows in _several_subjects(table).items():
            name = f"source {source}"
            train: Rows | None
            if self.train_per_class is None:
                train = splits.without(rows, splits.last_of_each_class(table, rows, self.held_out))
            else:
                train = splits.sample_per_class(table, rows, self.train_per_class, rng.spawn(1)[0])
            if train is None:
                yield _too_few(name, self.train_per_class or 0, "train_per_class")
            else:
                yield Split(name, train, splits.without(_all(table), train), {"source": source})


@dataclass(frozen=True, kw_only=True)
class PooledKFold(Protocol):
    """Pool all subjects into stratified folds. Every subject is on both sides of each split.

    Parameters
    ----------
    folds
        The number of folds.
    within
        A column of the trial table, each value of which is cross-validated by itself.
    """

    folds: int = 10
    within: str | None = None

    validates_on_subjects: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("protocol.folds", self.folds, at_least=2, integer=True)

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        for name, rows in _pools(table, "the study", _all(table), self.within).items():
            parts = splits.stratified_folds(table, rows, self.folds, rng)
            if len(parts) < self.folds:
                yield (
                    f"No fold for {name}: it has {len(parts)} independent trials, fewer than "
                    f"protocol.folds={self.folds}."
                )
            else:
                yield from _leave_each_out(f"{name}, part", parts)


@dataclass(frozen=True, kw_only=True)
class CrossCondition(Protocol):
    """Train on each value of ``column`` (tag ``train_condition``), and test on the others.

    Parameters
    ----------
    column
        The column of the trial table that holds the conditions.
    train
        The conditions to train on, each in turn. By default all.
    per_subject
        Fit a decoder for each subject, in place of one for all.
    held_out
        This last share of the training condition is tested too, which fills the table's diagonal.
    """

    column: str = "condition"
    train: Sequence[str] | str | None = None
    per_subject: bool = False
    held_out: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("protocol.per_subject", self.per_subject, (True, False))
        check_number("protocol.held_out", self.held_out, at_least=0, below=1)

    def _sources(self, table: pd.DataFrame) -> list[str]:
        check_choice("protocol.column", self.column, table.columns)
        known = list(splits.by_value(table, _all(table), self.column))
        if len(known) < 2:
            raise InputError(
                f"cross_condition needs two values in the column {self.column!r}, and found "
                f"{listing(map(repr, known))}. Set data.condition or protocol.column to one of: "
                f"{listing(table.columns)}."
            )
        if self.train is None:
            return known
        given = self.train if isinstance(self.train, list | tuple) else [self.train]
        for condition in given:
            check_choice("protocol.train", str(condition), known)
        return [str(condition) for condition in given]

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        pools = _subjects(table) if self.per_subject else {"": _all(table)}
        for source in self._sources(table):
            for subject, rows in pools.items():
                own = splits.by_value(table, rows, self.column).get(source, splits.NO_ROWS)
                train = splits.without(own, splits.last_of_each_class(table, own, self.held_out))
                name = f"{self.column} {source}" + (f" of subject {subject}" if subject else "")
                yield Split(name, train, splits.without(rows, train), {"train_condition": source})


@dataclass(frozen=True, kw_only=True)
class CrossSession(Protocol):
    """Test on each session; train on the subject's other sessions, or on everyone's.

    Parameters
    ----------
    per_subject
        Fit decoders for each subject. If false, they train on all subjects' other sessions.
    """

    per_subject: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("protocol.per_subject", self.per_subject, (True, False))

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        pools = _subjects(table) if self.per_subject else {"": _all(table)}
        for subject, rows in pools.items():
            name = f"subject {subject}" if subject else "the study"
            sessions = list(splits.by_value(table, rows, "session").values())
            if len(sessions) < 2:
                yield f"No fold for {name}: only one session (ses-XX in the paths) was found."
            else:
                yield from _leave_each_out(f"{name}, session", sessions)


@dataclass(frozen=True, kw_only=True)
class LearningCurve(Protocol):
    """Test on the same trials after training on nested sets of growing size (tag ``train_size``).

    Parameters
    ----------
    unit
        What sizes count: other ``subjects``, ``trials`` a class drawn from other subjects, or
        ``own_trials`` a class from the test subject's other blocks.
    sizes
        By default they double, up to the most that every fold has.
    folds
        The number of groups of test subjects, or of blocks for ``own_trials``.
    """

    unit: str = "subjects"
    sizes: Sequence[int] | None = None
    folds: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("protocol.unit", self.unit, ("subjects", "trials", "own_trials"))
        check_number("protocol.folds", self.folds, at_least=2, integer=True, optional=True)
        if self.sizes is not None and not (isinstance(self.sizes, list | tuple) and self.sizes):
            raise InputError(f"protocol.sizes={self.sizes!r} must be a list, such as [2,4,8].")
        for size in self.sizes or ():
            check_number("protocol.sizes", size, at_least=1, integer=True)

    def _available(self, table: pd.DataFrame, rows: Rows) -> int:
        if self.unit == "subjects":
            return int(table["subject"].iloc[rows].nunique())
        counts = table["label"].iloc[rows].value_counts()
        return int(counts.min()) if len(counts) == table["label"].nunique() else 0

    def _sizes(self, most: int) -> list[int]:
        if self.sizes is None:
            first = 1 if self.unit == "subjects" else 5
            return [size for step in range(30) if (size := first << step) < most] + [most]
        if max(self.sizes) > most:
            raise InputError(
                f"protocol.sizes asks for {max(self.sizes)}, but a fold has only {most} "
                f"{'subjects' if self.unit == 'subjects' else 'trials of a class'} to train on."
            )
        return sorted(set(self.sizes))

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        outer: Protocol = LeaveSubjectOut(folds=self.folds)
        if self.unit == "own_trials":
            outer = WithinSubject(by="blocks", folds=self.folds or 5)
        usable = []
        for split in outer.splits(table, rng):
            if isinstance(split, Split) and self._available(table, split.train):
                usable.append(split)
            else:
                yield split  # left out by ``plan``, with the reason
        sizes = self._sizes(min((self._available(table, s.train) for s in usable), default=0))
        for split in usable:
            seed = rng.integers(2**31)
            subjects = list(splits.by_value(table, split.train, "subject").values())
            for size in sizes:
                same = np.random.default_rng(seed)
                train: Rows | None
                if self.unit == "subjects":
                    train = splits.joined(splits.shuffled(subjects, same)[:size])
                else:
                    train = splits.sample_per_class(table, split.train, size, same)
                assert train is not None
                yield Split(f"{split.name} at size {size}", train, split.test, {"train_size": size})
