"""``protocol=calibration``: how many trials does a new person have to give?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, check_number
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.evaluation.protocols.base import Protocol, Split
from bistable_dl.evaluation.protocols.rows import Rows
from bistable_dl.evaluation.protocols.standard import LeaveSubjectOut


@dataclass(frozen=True, kw_only=True)
class Calibration(Protocol):
    """Train on others, adapt on a subject's first trials, and test on their later ones.

    There is a fold for each subject and size (tag ``size``). A subject's test trials are the same
    at every size: those after the largest calibration set.

    Parameters
    ----------
    sizes
        Numbers of calibration trials a class; 0 is the decoder as others trained it. By default
        0, 1, 2, 4 and so on, up to half of the fewest that a subject has.
    folds
        Hold subjects out in this many groups, each of which shares one fit. By default each
        subject is a group.
    """

    sizes: Sequence[int] | None = None
    folds: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("protocol.folds", self.folds, at_least=2, integer=True, optional=True)
        if self.sizes is not None and not (isinstance(self.sizes, list | tuple) and self.sizes):
            raise InputError(f"protocol.sizes={self.sizes!r} must be a list, such as [0,5,10].")
        for size in self.sizes or ():
            check_number("protocol.sizes", size, at_least=0, integer=True)

    def _sizes(self, table: pd.DataFrame) -> list[int]:
        if self.sizes is not None:
            return sorted(set(self.sizes))
        fewest = pd.crosstab(table["subject"], table["label"]).min(axis=1)
        most = min(fewest[fewest >= 2], default=2) // 2
        return [0, *(1 << step for step in range(int(most).bit_length()))]

    def splits(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Split | str]:
        sizes, labels = self._sizes(table), table["label"].to_numpy()
        outer = LeaveSubjectOut(folds=self.folds).splits(table, rng)
        bases = {
            subject: (number, split.train)
            for number, split in enumerate(outer)
            if isinstance(split, Split)
            for subject in table["subject"].iloc[split.test].unique()
        }
        plans = []
        for subject, rows in splits.by_value(table, np.arange(len(table)), "subject").items():
            groups = splits.groups_in_time(table, rows)
            ordered = np.concatenate(groups)
            classes = [ordered[labels[ordered] == label] for label in sorted(set(labels))]
            test = self._later(groups, [own[: sizes[-1]] for own in classes], classes)
            if all(np.isin(own, test).any() for own in classes):
                plans.append((subject, classes, test))
            else:
                whole = " (the trials of a span or group stay together)" * (len(groups) < len(rows))
                yield (
                    f"No fold for subject {subject}: {sizes[-1]} calibration trials a class leave "
                    f"a class with none to test on{whole}. Lower protocol.sizes."
                )
        # Size by size, so that workers begin with different subjects and none waits for a fit.
        for size in sizes:
            for subject, classes, test in plans:
                base, train = bases[subject]
                given = splits.joined([own[:size] for own in classes])
                name = f"subject {subject} at size {size}"
                yield Split(name, train, test, {"size": size}, given, base)

    def _later(self, groups: list[Rows], given: list[Rows], classes: list[Rows]) -> Rows:
        """Return the rows after all those ``given``, or, if classes come in blocks, the others."""
        used = np.flatnonzero([np.isin(group, np.concatenate(given)).any() for group in groups])
        later = splits.joined(groups[used[-1] + 1 + self.gap :] if len(used) else groups)
        if all(np.isin(own, later).any() for own in classes):
            return later
        distances = np.abs(np.arange(len(groups))[:, None] - used)
        apart = (distances > self.gap).all(axis=1)
        return splits.joined([groups[index] for index in np.flatnonzero(apart)])
