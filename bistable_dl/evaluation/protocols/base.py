"""``Fold``, and the base class that turns a protocol's splits into safe folds."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import derive_seed, hashed
from bistable_dl.errors import InputError, check_choice, check_number, listing
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.evaluation.protocols.rows import Rows
from bistable_dl.trials import natural_key

Tags = dict[str, str | int]


@dataclass(frozen=True, eq=False)
class Fold:
    """Positions in the trial table. ``tags`` become columns of the results."""

    index: int
    train: Rows
    validation: Rows
    test: Rows
    tags: Tags = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Split:
    """What a protocol proposes: rows to learn from, rows to test on, and a name for messages."""

    name: str
    train: Rows
    test: Rows
    tags: Tags = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Protocol(ABC):
    """A pure function from the trial table to folds. Fields are the ``protocol.`` keys.

    A subclass implements ``splits``. Validation trials come out of each training part, and are
    trained on when the decoder has no use for them, unless ``always_validate`` is set.
    """

    validation: float = 0.2
    always_validate: bool = False
    fold: int | None = None

    validates_on_subjects: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("protocol.validation", self.validation, at_least=0, below=1)
        check_number("protocol.fold", self.fold, at_least=0, integer=True, optional=True)
        check_choice("protocol.always_validate", self.always_validate, (True, False))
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
        folds: list[Fold] = []
        notes: list[str] = []
        for split in self.splits(table, np.random.default_rng(derive_seed(seed, "splits"))):
            if isinstance(split, str):
                notes.append(split)
                continue
            train = split.train[~np.isin(groups[split.train], groups[split.test])]
            if absent := sorted(classes - set(labels[train]), key=natural_key):
                notes.append(f"No fold for {split.name}: no {listing(absent)} trial to train on.")
            elif len(split.test) == 0:
                notes.append(f"No fold for {split.name}: no trial is left to test on.")
            else:
                held = self.validation_rows(table, train, derive_seed(seed, len(folds), "held"))
                rest = splits.without(train, held)
                folds.append(Fold(len(folds), rest, held, split.test, split.tags))
        if not folds:
            raise InputError(" ".join(["This protocol makes no fold of these trials.", *notes[:3]]))
        return folds, notes

    def validation_rows(self, table: pd.DataFrame, rows: Rows, seed: int) -> Rows:
        """Choose validation trials among ``rows``, leaving every class to train on."""
        return splits.validation_rows(
            table, rows, self.validation, seed, self.validates_on_subjects
        )
