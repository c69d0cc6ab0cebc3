"""``Fold``, and the base class that turns a protocol's splits into safe folds."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import added, derive_seed, hashed, unhashed
from bistable_dl.errors import InputError, check_choice, check_number, listing
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.evaluation.protocols.rows import Rows
from bistable_dl.results.claims.timeline import Timeline
from bistable_dl.trials import natural_key

Tags = dict[str, str | int]

_WHOLE_SPANS = (
    "Windows of one span stay in one fold, since a decoder could recognise the span. Each class "
    "needs two spans, or use protocol=leave_subject_out."
)


@dataclass(frozen=True, eq=False)
class Fold:
    """One fit and its test, as positions in the trial table.

    Parameters
    ----------
    index
        The fold's number, from 0.
    train
        Rows to learn from.
    validation
        Rows that may only stop training or choose among fits.
    test
        Rows to predict.
    tags
        Values that become columns of the results.
    calibration
        The test subject's rows to adapt on.
    base
        Folds with the same number have the same training part, and share one fit.
    """

    index: int
    train: Rows
    validation: Rows
    test: Rows
    tags: Tags = field(default_factory=dict)
    calibration: Rows = field(default_factory=lambda: splits.NO_ROWS)
    base: int | None = None

    @property
    def labelled(self) -> Rows:
        """All the rows whose labels the decoder is given."""
        return splits.joined([self.train, self.validation, self.calibration])


@dataclass(frozen=True, eq=False)
class Split:
    """What a protocol proposes, as positions in the trial table.

    Parameters
    ----------
    name
        Names the split in messages.
    train
        Rows to learn from.
    test
        Rows to predict.
    tags
        Values that become columns of the results.
    calibration
        The test subject's rows to adapt on.
    base
        Splits with the same number have the same training part, and share one fit.
    """

    name: str
    train: Rows
    test: Rows
    tags: Tags = field(default_factory=dict)
    calibration: Rows = field(default_factory=lambda: splits.NO_ROWS)
    base: int | None = None


@dataclass(frozen=True, kw_only=True)
class Protocol(ABC):
    """A pure function from the trial table to folds. Fields are the ``protocol.`` keys.

    A subclass implements ``splits``.

    Parameters
    ----------
    validation
        The share of each training part that is set aside for decoders that stop or choose on it.
    always_validate
        Set it aside for any decoder. Otherwise one that has no use for it trains on it.
    fold
        Run only this fold, counted from 0.
    gap
        Keep this many trials of a recording between those that are learned from and those that
        are tested. Trials that share a ``group`` count as one.
    permutations
        Test against chance by repeating the whole evaluation on this many permutations of the
        labels. At least 19, or 0 for the test that needs no refit.
    """

    validation: float = 0.2
    always_validate: bool = False
    fold: int | None = None
    gap: int = added(0)
    permutations: int = unhashed(0)

    validates_on_subjects: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("protocol.validation", self.validation, at_least=0, below=1)
        check_number("protocol.fold", self.fold, at_least=0, integer=True, optional=True)
        check_choice("protocol.always_validate", self.always_validate, (True, False))
        check_number("protocol.gap", self.gap, at_least=0, integer=True)
        check_number("protocol.permutations", self.permutations, at_least=0, integer=True)
        if 0 < self.permutations < 19:
            raise InputError(
                f"protocol.permutations={self.permutations} can never give p <= 0.05. Use at "
                "least 19, or 0 for none."
            )
        if self.always_validate and not self.validation:
            raise InputError("protocol.always_validate needs protocol.validation above 0.")

    @abstractmethod
    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        """Yield each split, or a sentence that says why one cannot be made."""

    def identity(self) -> dict[str, Any]:
        """The settings that change results."""
        return {key: value for key, value in hashed(self).items() if key != "fold"}

    def split(self, table: pd.DataFrame, seed: int = 0) -> list[Fold]:
        """Return all the folds, whatever ``fold`` is."""
        return self.plan(table, seed)[0]

    def plan(self, table: pd.DataFrame, seed: int = 0) -> tuple[list[Fold], list[str]]:
        """Return the folds, and a note on each one that had to be left out."""
        labels, groups = table["label"].to_numpy(), pd.factorize(table["group"])[0]
        if unlabelled := int((labels == "").sum()):
            raise InputError(f"{unlabelled} trials have no label. Set data.unanswered=drop.")
        classes = set(labels)
        if len(classes) < 2:
            raise InputError(f"Decoding needs trials of two classes; found: {listing(classes)}.")
        timeline = Timeline(table) if self.gap else None
        folds: list[Fold] = []
        notes: list[str] = []
        for split in self.splits(table, np.random.default_rng(derive_seed(seed, "splits"))):
            if isinstance(split, str):
                notes.append(split)
                continue
            train = split.train[~np.isin(groups[split.train], groups[split.test])]
            test = split.test
            if timeline:
                # Calibration trials are counted out, so there the test trials give way.
                test = test[timeline.distance(test, split.calibration) > self.gap]
                train = train[timeline.distance(train, test) > self.gap]
            if absent := sorted(classes - set(labels[train]), key=natural_key):
                notes.append(f"No fold for {split.name}: no {listing(absent)} trial to train on.")
            elif len(test) == 0:
                notes.append(f"No fold for {split.name}: no trial is left to test on.")
            else:
                number = len(folds) if split.base is None else split.base
                held = self.validation_rows(table, train, derive_seed(seed, number, "held"))
                rest = splits.without(train, held)
                folds.append(
                    Fold(len(folds), rest, held, test, split.tags, split.calibration, split.base)
                )
        if not folds:
            if "span" in table:
                notes.insert(0, _WHOLE_SPANS)
            raise InputError(" ".join(["This protocol makes no fold of these trials.", *notes[:3]]))
        return folds, notes

    def validation_rows(self, table: pd.DataFrame, rows: Rows, seed: int) -> Rows:
        """Choose validation trials among ``rows``, leaving every class to train on."""
        return splits.validation_rows(
            table, rows, self.validation, seed, self.validates_on_subjects
        )
