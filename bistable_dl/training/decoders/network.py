"""What the decoders that train a network on signals share. Importing this needs no torch."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from bistable_dl.errors import InputError, check_choice
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.training.decoders.labels import checked_labels
from bistable_dl.training.settings import AdamW, OptimizerSettings, TrainerSettings
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.models.inputs import Inputs
    from bistable_dl.training.lightning.modules import NetworkModule

SCALINGS = ("unit_range", "global", "channel")


@dataclass(frozen=True, kw_only=True)
class NetworkDecoder(Decoder):
    """A decoder that scales its signals and trains a network on them.

    ``scaling`` is ``unit_range`` (each trial and channel onto [-1, 1]), ``channel`` (by each
    channel's mean and deviation in the training set) or ``global`` (one deviation for all).
    """

    scaling: str = "global"
    optimizer: OptimizerSettings = field(default_factory=AdamW)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)

    def __post_init__(self) -> None:
        check_choice("model.scaling", self.scaling, SCALINGS)
        if not isinstance(self.optimizer, OptimizerSettings):
            raise InputError(
                f"optimizer={self.optimizer!r} must be LM(...), SCG(...) or AdamW(...) from "
                "bistable_dl.training. make_decoder takes optimizers by name."
            )
        self.trainer.check(self.optimizer)

    @abstractmethod
    def blueprint(self, trials: Trials) -> dict[str, Any]:
        """Return the arguments of ``models.catalogue.build_network``, as plain values."""

    def input_settings(self, trials: Trials) -> dict[str, Any]:
        """Return the arguments of ``models.inputs.Inputs``, as plain values."""
        return {"n_chans": trials.n_chans, "scaling": self.scaling}

    @property
    def needs_validation(self) -> bool:
        return self.optimizer.needs_validation

    def identity(self) -> dict[str, Any]:
        parts = {"optimizer": self.optimizer.identity(), "trainer": self.trainer.identity()}
        return super().identity() | parts

    def check(self, trials: Trials) -> None:
        self.blueprint(trials)
        if self.trainer != TrainerSettings():
            from bistable_dl.training.lightning.devices import choose_device

            choose_device(self.trainer)

    def _inputs(self, train: Trials) -> Inputs:
        from bistable_dl.models.inputs import Inputs
        from bistable_dl.training.decoders.fitted_network import chunks

        return Inputs(**self.input_settings(train)).fit(chunks(train))

    def lightning_module(self, train: Trials, seed: int = 0) -> NetworkModule:
        """Return the untrained network as a module for a ``Trainer`` of your own.

        Its batches are ``(signals in their own units, class indices)``. ``train`` gives the
        shapes and the scaling, so it must not hold test trials.
        """
        from bistable_dl.models.catalogue import build_network
        from bistable_dl.training.lightning.full_batch import module_for
        from bistable_dl.training.lightning.isolation import seeded

        with seeded(seed):
            network = build_network(**self.blueprint(train))
        return module_for(network, self.optimizer, self._inputs(train), FitContext(seed=seed))

    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedDecoder:
        from bistable_dl.models.catalogue import build_network
        from bistable_dl.training.decoders.fitted_network import FittedNetwork, network_inputs
        from bistable_dl.training.lightning.devices import choose_device
        from bistable_dl.training.lightning.fit import fit_network
        from bistable_dl.training.lightning.isolation import torch_threads

        y, blueprint = checked_labels(train), self.blueprint(train)
        with torch_threads(self.trainer.threads):
            inputs = self._inputs(train)
            x, held_out = network_inputs(inputs, train), None
            if validation is not None and len(validation):
                held_out = network_inputs(inputs, validation), checked_labels(validation, least=1)
        fit = fit_network(
            partial(build_network, **blueprint),
            x,
            y,
            self.optimizer,
            validation=held_out,
            trainer=self.trainer,
            context=context,
        )
        fitted = FittedNetwork(
            inputs, fit.network, blueprint, (train.n_chans, train.n_times), self.trainer.threads
        )
        fitted.history = fit.history
        fitted.details = fit.details
        return fitted.to(choose_device(self.trainer))
