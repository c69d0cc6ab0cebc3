"""The datamodule that feeds a fit. The classes of the ``datamodules`` package derive from it."""

import importlib
from collections.abc import Iterable
from typing import Any

import pytorch_lightning as pl

from bistable_dl.errors import InputError
from bistable_dl.studies.base import Study
from bistable_dl.training.lightning.batches import Batches
from bistable_dl.training.lightning.examples import Examples
from bistable_dl.training.parts import DataModule
from bistable_dl.trials import Trials


class FoldDataModule(pl.LightningDataModule):
    """Serves the training and validation examples of one fit, and never sees its test trials.

    ``train_dataset`` and ``val_dataset`` are torch data sets, for loaders of your own.
    """

    batch_size = 32
    split_seed = 0

    def feed(self, train: Examples, validation: Examples, batch_size: int, seed: int) -> None:
        """Serve these examples. A fit calls this before it hands the datamodule to Lightning."""
        self._parts = {"train": train, "validation": validation}
        self.batch_size, self.split_seed = batch_size, seed

    def _examples(self, part: str) -> Examples:
        return self._parts[part]

    @property
    def train_dataset(self) -> Examples:
        return self._examples("train")

    @property
    def val_dataset(self) -> Examples:
        return self._examples("validation")

    @property
    def train_trials(self) -> Trials:
        """The training trials: the only ones that a scaler or a model may be fitted on.

        Row ``i`` of their table describes ``train_dataset[i]``.
        """
        if (trials := self.train_dataset.trials) is None:
            raise InputError("This fit was given tensors, so it has no trials.")
        return trials

    @property
    def overfits(self) -> bool:
        """Whether the trainer has ``overfit_batches``, so that every epoch must be the same."""
        return bool(getattr(self.trainer, "overfit_batches", 0))

    def train_dataloader(self) -> Iterable[Any]:
        batches = Batches.of(self.train_dataset, self.batch_size, True, self.split_seed)
        batches.repeats = self.overfits
        return batches

    def val_dataloader(self) -> Iterable[Any]:
        return Batches.of(self.val_dataset, self.batch_size)


def make_datamodule(part: DataModule | None, study: Study | None, **offered: Any) -> FoldDataModule:
    """Return the user's datamodule, or else the one that ``datamodules`` has for the study."""
    if part is None:
        # By name, as a config names a class, since that package is built on this one. A project's
        # own folder of that name may hide it.
        try:
            kind = importlib.import_module("datamodules.kinds").datamodule_class(study)
        except ImportError:
            return FoldDataModule()
        data: FoldDataModule = kind(study)
        return data
    data = part.code.call(part.options, **offered)
    if not isinstance(data, FoldDataModule):
        raise InputError(
            f"datamodule={part.code} gives a {type(data).__name__}. It must be a subclass of "
            f"datamodules.StudyDataModule, which is handed each fold's trials.{part.code.where()}"
        )
    if study is not None:
        data.study = study  # type: ignore[attr-defined]
    return data
