"""One fold of a study, for a plain Lightning ``Trainer``."""

from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pytorch_lightning as pl
from numpy.typing import NDArray

from bistable_dl.errors import check_number
from bistable_dl.evaluation import Fold, LeaveSubjectOut, Protocol
from bistable_dl.studies import Study
from bistable_dl.studies.datasets.registry import make_study
from bistable_dl.training.lightning.batches import Batches
from bistable_dl.trials import Trials


class StudyDataModule(pl.LightningDataModule):
    """Batches of ``(x, y)``: signals ``(batch, channels, times)`` in V or T, and class indices.

    Parameters
    ----------
    study
        Any study. In its place, a subclass takes its study's ``data.`` keys as keywords.
    protocol
        Default: leave one subject out, validating on other whole subjects.
    fold
        Which of the protocol's folds, from 0. Default: the protocol's own ``fold``, else 0.
    split_seed
        Seeds the split and the order of batches, as ``seed`` does on the command line.
    """

    kind: ClassVar[str] = "recordings"

    def __init__(
        self,
        study: Study | None = None,
        *,
        batch_size: int = 32,
        protocol: Protocol | None = None,
        fold: int | None = None,
        split_seed: int = 0,
        cache: str | Path | None = None,
        **data: Any,
    ) -> None:
        super().__init__()
        if study is not None and data:
            raise TypeError(f"Give a study or its keys ({', '.join(data)}), not both.")
        check_number("batch_size", batch_size, at_least=1, integer=True)
        self.study = study or make_study(self.kind, data, type(self).__name__)
        self.protocol = protocol or LeaveSubjectOut()
        self.fold = (self.protocol.fold or 0) if fold is None else fold
        self.batch_size, self.split_seed, self.cache = batch_size, split_seed, cache

    def prepare_data(self) -> None:
        """Fill the cache, which Lightning has one process do before the others map it."""
        self.study.load(self.cache)

    def __getstate__(self) -> dict[str, Any]:
        # A spawned process maps the cache itself, in place of receiving a copy of every trial.
        return {name: value for name, value in vars(self).items() if name != "trials"}

    @cached_property
    def trials(self) -> Trials:
        """The whole study; a model can take ``n_chans``, ``n_times`` and ``sfreq`` from it."""
        return self.study.load(self.cache)

    @cached_property
    def folds(self) -> list[Fold]:
        return self.protocol.split(self.trials.table, self.split_seed)

    @property
    def _split(self) -> Fold:
        check_number("fold", self.fold, at_least=0, below=len(self.folds), integer=True)
        return self.folds[self.fold]

    @property
    def train_trials(self) -> Trials:
        """The fold's training trials: the only ones that a scaler or a model may be fitted on."""
        return self.trials.select(self._split.train)

    @property
    def test_trials(self) -> Trials:
        """The fold's test trials, in the order of the test and prediction batches."""
        return self.trials.select(self._split.test)

    def _batches(self, rows: NDArray[np.intp], shuffle: bool = False) -> Batches:
        x, y = self.trials.data, self.trials.y
        return Batches(x, y, self.batch_size, rows=rows, shuffle=shuffle, seed=self.split_seed)

    def train_dataloader(self) -> Batches:
        return self._batches(self._split.train, shuffle=True)

    def val_dataloader(self) -> Batches:
        return self._batches(self._split.validation)

    def test_dataloader(self) -> Batches:
        return self._batches(self._split.test)

    def predict_dataloader(self) -> Batches:
        return self._batches(self._split.test)
