"""The ``adapt`` keys: what a network learns from the subjects that it is tested on.

Importing this needs no torch. A ``decoder`` here is a ``NetworkDecoder``, which imports this.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from bistable_dl._cache.hashing import hashed
from bistable_dl._code import Code
from bistable_dl.errors import InputError, check_number
from bistable_dl.training.decoder import FitContext, FittedDecoder
from bistable_dl.training.settings import AdamW
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.training.adaptation.losses import Criterion, ExtraLoss


@dataclass(frozen=True, kw_only=True)
class Adaptation:
    """``adapt=none``, and the base of the others."""

    name: ClassVar[str] = "none"
    sees: ClassVar[str] = "nothing"
    """Which of a test subject's trials it uses: ``nothing``, ``unlabelled`` or ``labelled``."""

    def identity(self) -> dict[str, Any]:
        return {"name": self.name, **hashed(self)}

    def check(self, decoder: Any, trials: Trials) -> None:
        """Refuse a network or an optimizer that this cannot work with."""

    def extra_loss(self, target: Trials | None) -> ExtraLoss | None:
        """Return the loss on the test subjects' unlabelled trials that each training step adds."""
        return None


@dataclass(frozen=True, kw_only=True)
class AfterTraining(Adaptation):
    """Changes a copy of the trained network for each test subject."""

    def adapted(
        self, decoder: Any, fitted: Any, trials: Trials, context: FitContext
    ) -> FittedDecoder:
        """Adapt ``fitted`` to one subject's trials, in place or not, and return the result."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class BatchNorm(AfterTraining):
    """Take the batch norms' statistics from the subject's unlabelled trials (Li et al. 2018).

    Parameters
    ----------
    share
        The subject's part in them; the rest stays the training set's.
    """

    name = "batch_norm"
    sees = "unlabelled"

    share: float = 1.0

    def __post_init__(self) -> None:
        check_number("adapt.share", self.share, above=0, at_most=1)

    def check(self, decoder: Any, trials: Trials) -> None:
        from bistable_dl.training.adaptation.layers import batch_norms

        if not batch_norms(decoder.build(trials)):
            raise InputError(
                "adapt=batch_norm needs a network with batch normalisation, and this one has "
                "none. data.align=euclidean works for every model."
            )

    def adapted(
        self, decoder: Any, fitted: Any, trials: Trials, context: FitContext
    ) -> FittedDecoder:
        from bistable_dl.training.adaptation.layers import renormalise

        renormalise(fitted.network, partial(fitted.predict_proba, trials), self.share)
        adapted: FittedDecoder = fitted
        return adapted


@dataclass(frozen=True, kw_only=True)
class FineTune(AfterTraining):
    """Go on training with AdamW, on the subject's labelled calibration trials.

    Batch norms always keep the training set's statistics, which a few trials could not estimate.

    Parameters
    ----------
    epochs, lr
        The passes over those trials, and the learning rate.
    freeze
        The layers that stay fixed meanwhile.
    """

    name = "finetune"
    sees = "labelled"

    epochs: int = 20
    lr: float = 1e-3
    freeze: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        check_number("adapt.epochs", self.epochs, at_least=1, integer=True)
        check_number("adapt.lr", self.lr, above=0)

    def check(self, decoder: Any, trials: Trials) -> None:
        if self.freeze:
            from bistable_dl.training.adaptation.layers import freeze

            freeze(decoder.build(trials), self.freeze, "adapt.freeze")

    def adapted(
        self, decoder: Any, fitted: Any, trials: Trials, context: FitContext
    ) -> FittedDecoder:
        from bistable_dl.training.adaptation.layers import batch_norms, freeze

        fitted.network.train()
        for key, names in {"model.freeze": decoder.freeze, "adapt.freeze": self.freeze}.items():
            freeze(fitted.network, names, key)
        for norm in batch_norms(fitted.network):
            norm.eval()
        tuner = dataclasses.replace(
            decoder,
            optimizer=AdamW(epochs=self.epochs, lr=self.lr),
            trainer=dataclasses.replace(decoder.trainer, devices=1),
            adapt=Adaptation(),
            ensemble=1,
        )
        adapted: FittedDecoder = tuner.refit(fitted, trials, None, context)
        return adapted


@dataclass(frozen=True, kw_only=True)
class DuringTraining(Adaptation):
    """Adds a loss on a batch of one test subject's unlabelled trials.

    Parameters
    ----------
    weight
        The factor of that loss.
    """

    sees = "unlabelled"

    weight: float = 1.0

    def __post_init__(self) -> None:
        check_number("adapt.weight", self.weight, above=0)

    def criterion(self) -> Criterion:
        raise NotImplementedError

    def check(self, decoder: Any, trials: Trials) -> None:
        if decoder.optimizer.name in ("lm", "scg"):
            raise InputError(
                f"adapt={self.name} adds a loss on random batches, which "
                f"optimizer={decoder.optimizer.name} cannot follow. Use optimizer=adamw."
            )

    def extra_loss(self, target: Trials | None) -> ExtraLoss | None:
        if target is None or not len(target):
            return None
        from bistable_dl.training.adaptation.losses import ExtraLoss

        subjects = list(target.table.groupby("subject").indices.values())
        return ExtraLoss(self.criterion(), self.weight, subjects)


@dataclass(frozen=True, kw_only=True)
class MCC(DuringTraining):
    """Minimum class confusion (Jin et al. 2020).

    Parameters
    ----------
    temperature
        Softens the probabilities.
    """

    name = "mcc"

    temperature: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("adapt.temperature", self.temperature, above=0)

    def criterion(self) -> Criterion:
        from bistable_dl.training.adaptation.losses import ClassConfusion

        return ClassConfusion(self.temperature)


@dataclass(frozen=True, kw_only=True)
class TargetLoss(DuringTraining):
    """A user's function, or class of such, of the ``logits`` of unlabelled trials.

    Parameters
    ----------
    code
        The function or class.
    options
        Its arguments. It also gets those of ``network``, ``x``, ``source_x`` and ``source_y`` (the
        step's training batch) that its signature names.
    """

    name = "own"

    code: Code
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "code", Code.of(self.code))

    def check(self, decoder: Any, trials: Trials) -> None:
        super().check(decoder, trials)
        self.criterion()

    def criterion(self) -> Criterion:
        from bistable_dl.training.adaptation.losses import OwnCriterion

        return OwnCriterion(self.code, self.options)
