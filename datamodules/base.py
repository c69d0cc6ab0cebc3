"""One fold of a study, for a decoder's fit or a plain Lightning ``Trainer``."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from bistable_dl.errors import InputError, check_number
from bistable_dl.evaluation import Fold, LeaveSubjectOut, Protocol
from bistable_dl.studies import Study
from bistable_dl.studies.base import make_study
from bistable_dl.training.lightning.batches import Batches
from bistable_dl.training.lightning.data import FoldDataModule
from bistable_dl.training.lightning.examples import Examples, Signals
from bistable_dl.trials import Trials


class StudyDataModule(FoldDataModule):
    """Batches of ``(x, y)``: signals ``(batch, channels, times)``, and class indices.

    Made by hand, it loads a study and serves one fold in V or T. In a decoder's fit it is handed
    that fold's training and validation trials, scaled, and never the test trials. Either way a
    subclass can build its own loaders from ``train_dataset`` and ``val_dataset``, which are torch
    data sets, and from ``train_trials.table``, ``batch_size`` and ``split_seed``.

    Parameters
    ----------
    study
        Any study. In its place, a subclass takes its study's ``data.`` keys as keywords.
    batch_size
        Trials in a batch, over all devices together.
    protocol
        Default: leave one subject out, validating on other whole subjects.
    fold
        Which of the protocol's folds, from 0. Default: the protocol's own ``fold``, else 0.
    split_seed
        Seeds the split and the order of batches, as ``seed`` does on the command line.
    cache
        The folder of prepared trials. Default: the command line's.
    **data
        The study's ``data.`` keys.
    """

    kind: ClassVar[str] = "recordings"
    _is_fed = False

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

    def feed(self, train: Examples, validation: Examples, batch_size: int, seed: int) -> None:
        super().feed(train, validation, batch_size, seed)
        self._is_fed = True

    def prepare_data(self) -> None:
        """Fill the cache, which Lightning has one process do before the others map it."""
        if not self._is_fed:
            self.study.load(self.cache)

    def __getstate__(self) -> dict[str, Any]:
        # A spawned process maps the cache itself, in place of receiving a copy of every trial.
        return {name: value for name, value in vars(self).items() if name != "trials"}

    @cached_property
    def trials(self) -> Trials:
        """The whole study; a model can take ``n_chans``, ``n_times`` and ``sfreq`` from it."""
        if self._is_fed:
            raise InputError(
                "In a decoder's fit a datamodule has the fold's train_trials, train_dataset and "
                "val_dataset. It is kept from the whole study, which holds the test trials."
            )
        return self.study.load(self.cache)

    @cached_property
    def folds(self) -> list[Fold]:
        return self.protocol.split(self.trials.table, self.split_seed)

    @property
    def _split(self) -> Fold:
        check_number("fold", self.fold, at_least=0, below=len(self.folds), integer=True)
        return self.folds[self.fold]

    def _examples(self, part: str) -> Examples:
        if self._is_fed and part != "test":
            return super()._examples(part)
        trials = self.trials.select(getattr(self._split, part))
        return Examples(Signals(trials), trials.y, trials=trials)

    @property
    def test_trials(self) -> Trials:
        """The fold's test trials, in the order of the test and prediction batches."""
        return self.trials.select(self._split.test)

    def test_dataloader(self) -> Iterable[Any]:
        return Batches.of(self._examples("test"), self.batch_size)

    def predict_dataloader(self) -> Iterable[Any]:
        return Batches.of(self._examples("test"), self.batch_size)
