"""What the decoders that train a network on signals share. Importing this needs no torch."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from bistable_dl._cache.hashing import added, unhashed
from bistable_dl._code import Code, blaming, codes_in, supplying
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.training.adaptation.ensemble import fit_ensemble
from bistable_dl.training.adaptation.settings import Adaptation, TargetLoss
from bistable_dl.training.adaptation.start import apply_start, check_start, start_identity
from bistable_dl.training.augmentation.settings import Augment
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.training.decoders.labels import checked_labels
from bistable_dl.training.parts import LIBRARIES, DataModule, Loss, Training
from bistable_dl.training.settings import FirstOrder, TrainerSettings
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from torch import nn

    from bistable_dl.models.inputs import Inputs
    from bistable_dl.training.decoders.fitted_network import FittedNetwork
    from bistable_dl.training.lightning.examples import Examples
    from bistable_dl.training.lightning.job import Job

SCALINGS = ("unit_range", "global", "channel")
_REHEARSED_TRIALS = 64
_KEPT_IN_A_REFIT = ("gradient_clip_val", "gradient_clip_algorithm")


@dataclass(frozen=True, kw_only=True)
class NetworkDecoder(Training, Decoder):
    """A decoder that scales its signals and trains a network on them.

    Parameters
    ----------
    scaling
        ``unit_range`` (each trial and channel onto [-1, 1]), ``channel`` (by each channel's mean
        and deviation in the training set) or ``global`` (one deviation for all).
    loss, datamodule
        A ``Loss`` and a ``DataModule``, or just their ``code``.
    augment, adapt
        Augmentations of the training batches, and what is learned from the test subjects.
    weights, freeze
        A file of starting weights, and the names of the layers that stay fixed.
    ensemble
        The number of networks, each from its own seed, whose probabilities are averaged.
    validate
        ``True`` holds validation trials out, to be scored after each epoch. ``None`` does so only
        if something reads their scores.
    accelerate
        ``auto``, ``True`` or ``False``; see ``models.accelerate``. It changes rounding at most.
    """

    has_logits: ClassVar[bool] = True
    is_worth_accelerating: ClassVar[bool] = True

    scaling: str = "global"
    loss: Loss = added(factory=Loss)
    datamodule: DataModule | None = added()
    augment: Augment = added(factory=Augment)
    adapt: Adaptation = added(factory=Adaptation)
    weights: str | None = added()
    freeze: Sequence[str] | str | None = added()
    ensemble: int = added(1)
    validate: bool | None = added()
    accelerate: bool | str = unhashed("auto")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("model.scaling", self.scaling, SCALINGS)
        check_number("model.ensemble", self.ensemble, at_least=1, integer=True)
        check_choice("model.validate", self.validate, (None, True, False))
        check_choice("model.accelerate", self.accelerate, ("auto", True, False))
        settle, loss = partial(object.__setattr__, self), Loss.of(self.loss)
        if loss != Loss():
            self._check_taken("loss")
        # Cross-entropy by name is the fit that it is by default, and has the same results folder.
        settle("loss", dataclasses.replace(loss, name="auto") if self.has_logits else loss)
        settle("augment", Augment.of(self.augment))
        if not isinstance(self.adapt, Adaptation):
            settle("adapt", Adaptation() if self.adapt is None else TargetLoss(code=self.adapt))
        if self.datamodule is not None:
            settle("datamodule", DataModule.of(self.datamodule))
            self._check_taken("datamodule")
        if self.validate is False and super().needs_validation:
            raise InputError(
                "model.validate=false, but the optimizer, the scheduler or a callback reads "
                "validation scores. Leave one of them out."
            )

    @abstractmethod
    def blueprint(self, trials: Trials) -> dict[str, Any]:
        """Return the arguments of ``models.catalogue.build_network``, as plain values."""

    def input_settings(self, trials: Trials) -> dict[str, Any]:
        """Return the arguments of ``models.inputs.Inputs``, as plain values."""
        return {"n_chans": trials.n_chans, "scaling": self.scaling}

    @property
    def needs_validation(self) -> bool:
        return bool(self.validate) or super().needs_validation

    @property
    def _code(self) -> Code | None:
        """The network's, if it is a user's own."""
        return None

    def identity(self) -> dict[str, Any]:
        return super().identity() | start_identity(self.weights)

    def libraries(self) -> tuple[str, ...]:
        return *LIBRARIES, "bistable_dl.training.decoders.fitted_network", "datamodules.kinds"

    def warm_up(self) -> None:
        super().warm_up()
        for _, code in codes_in(self):
            code.load()
        if self.accelerate and self.is_worth_accelerating:
            from bistable_dl.models.acceleration.network import warm_up

            warm_up()

    def check(self, trials: Trials) -> None:
        """Also train on one batch, if any code or ``Trainer`` argument has been given."""
        self.blueprint(trials)
        if self.trainer != TrainerSettings():
            from bistable_dl.training.lightning.devices import choose_device

            choose_device(self.trainer)
        self.augment.check(trials)
        self.adapt.check(self, trials)
        check_start(self, trials)
        unusual = self.has_logits and not isinstance(self.optimizer, FirstOrder)
        if unusual or self.trainer_arguments or self.loss != Loss() or any(codes_in(self)):
            self._rehearse(trials.select(trials.y >= 0))

    def _rehearse(self, trials: Trials) -> None:
        from bistable_dl.training.lightning.job import run
        from bistable_dl.training.lightning.recorder import DivergedError

        few = trials.select(np.random.default_rng(0).permutation(len(trials))[:_REHEARSED_TRIALS])
        alone = dataclasses.replace(self, trainer=dataclasses.replace(self.trainer, devices=1))
        train = trials if isinstance(self.optimizer, FirstOrder) else few
        context = FitContext(target=few.with_columns(label=""))
        held_out = few if self.needs_validation else None
        job = alone._job(train, held_out, context, self.blueprint(trials), self._inputs(few))
        try:
            with blaming("Training on one batch", always=True):
                run(dataclasses.replace(job, is_rehearsal=True, accelerate=False))
        except DivergedError as error:
            codes = filter(None, [self._code, self.loss.code])
            raise InputError(
                "The loss of the very first batch is NaN or infinite, before any learning. Look "
                "for a logarithm, a root or a division of something that can be zero or negative."
                + "".join(code.where("training_step") or code.where("forward") for code in codes)
            ) from error

    def build(self, trials: Trials, seed: int = 0) -> nn.Module:
        """Return the untrained network for trials of this shape."""
        from bistable_dl.training.lightning.isolation import seeded

        with seeded(seed):
            return _built(self.blueprint(trials), self._code)

    def restore(
        self, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]
    ) -> FittedNetwork:
        """Rebuild one of this decoder's fitted networks from its ``state()``."""
        from bistable_dl.training.decoders.fitted_network import restore
        from bistable_dl.training.lightning.devices import choose_device

        fitted = restore(values, arrays, self._code)
        fitted.threads = self.trainer.threads
        return fitted.to(choose_device(self.trainer))

    def lightning_module(self, train: Trials, seed: int = 0) -> Any:
        """Return the untrained network as a ``NetworkModule``, for a ``Trainer`` of your own.

        Its batches are ``(signals in their own units, class indices)``. ``train`` gives the
        shapes and the scaling, so it must not hold test trials.
        """
        import torch

        from bistable_dl.training.lightning.modules.full_batch import module_for
        from bistable_dl.training.lightning.modules.losses import make_loss

        if self.augment or self.adapt.sees != "nothing" or self.ensemble > 1:
            raise InputError(
                "augment, adapt and ensemble are part of a decoder's own fit, and a module for "
                "another Trainer would go without them. Leave them out, or call fit()."
            )
        network, inputs, blueprint = (
            self.build(train, seed),
            self._inputs(train),
            self.blueprint(train),
        )
        if hasattr(network, "training_step"):
            raise InputError(f"{self._code} is a LightningModule already. Hand it to your Trainer.")
        self._start(self._examples(train, inputs, blueprint), train, network)
        module = module_for(network, self.optimizer, inputs, FitContext(seed=seed))
        module.criterion = make_loss(self.loss, torch.from_numpy(train.y), **_shapes(train))
        module.scheduler, module.blueprint = self.scheduler, blueprint
        return module

    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedDecoder:
        context = context or FitContext()
        if self.ensemble > 1:
            return fit_ensemble(self, train, validation, context)
        checked_labels(train)
        if self.augment and not isinstance(self.optimizer, FirstOrder):
            train = self.augment.extended(train, context.seed)
        blueprint, inputs = self.blueprint(train), self._inputs(train)
        job = self._job(train, validation, context, blueprint, inputs)
        return self._fitted(job, blueprint, inputs, train)

    def refit(
        self,
        fitted: FittedNetwork,
        train: Trials,
        validation: Trials | None = None,
        context: FitContext | None = None,
    ) -> FittedNetwork:
        """Train a fitted network on, in place, with its scaling, its frozen weights and its modes.

        What belongs to a first fit is left out: starting weights, callbacks, the scheduler, the
        datamodule, and ``Trainer`` arguments other than those that clip gradients.
        """
        given = self.trainer.options or {}
        options = {key: given[key] for key in _KEPT_IN_A_REFIT if key in given}
        trainer = dataclasses.replace(self.trainer, devices=1, options=options or None)
        plain = dataclasses.replace(
            self, trainer=trainer, callbacks=(), scheduler=None, datamodule=None, validate=None
        )
        network, inputs = fitted.to("cpu").network, fitted.inputs
        modes = {layer: layer.training for layer in network.modules()}

        def as_it_was(_: nn.Module) -> dict[str, Any]:
            for layer, training in modes.items():
                layer.training = training
            return {}

        job = plain._job(train, validation, context or FitContext(), fitted.blueprint, inputs)
        job = dataclasses.replace(job, build=lambda: network, start=as_it_was)
        return plain._fitted(job, fitted.blueprint, inputs, train)

    def _inputs(self, train: Trials) -> Inputs:
        from bistable_dl.models.inputs import Inputs
        from bistable_dl.training.lightning.examples import chunks
        from bistable_dl.training.lightning.isolation import torch_threads

        with torch_threads(self.trainer.threads):
            return Inputs(**self.input_settings(train)).fit(chunks(train))

    def _examples(self, trials: Trials, inputs: Inputs, blueprint: Mapping[str, Any]) -> Examples:
        from bistable_dl.models.columns import Columns
        from bistable_dl.training.lightning.examples import Examples, Signals

        columns = Columns(blueprint.get("columns", {}))(trials.table)
        return Examples(Signals(trials, inputs), trials.y, columns, trials)

    def _start(self, examples: Examples, train: Trials, network: nn.Module) -> dict[str, Any]:
        """Ready a network that has just been built, or refuse it."""
        details = apply_start(self, network, train)
        if self.has_logits and not isinstance(self.optimizer, FirstOrder):
            from bistable_dl.optim.suitability import check_smooth

            x, _, *columns = examples.take(slice(4))
            check_smooth(network, self.optimizer.name, x, dict(*columns), len(examples))
        return details

    def _job(
        self,
        train: Trials,
        validation: Trials | None,
        context: FitContext,
        blueprint: Mapping[str, Any],
        inputs: Inputs,
    ) -> Job[Any]:
        from bistable_dl.training.lightning.job import Job

        examples: Callable[..., Examples] = partial(
            self._examples, inputs=inputs, blueprint=blueprint
        )
        training, held_out = examples(train), None
        if validation is not None and len(validation):
            checked_labels(validation, least=1)
            held_out = examples(validation)
        target_loss = self.adapt.extra_loss(context.target)
        in_batches = isinstance(self.optimizer, FirstOrder)
        return Job(
            build=partial(_built, blueprint, self._code),
            start=partial(self._start, training, train),
            train=training,
            validation=held_out,
            training=self,
            context=dataclasses.replace(context, target=None),
            loss=self.loss,
            datamodule=self.datamodule,
            offered=_shapes(train),
            augment=self.augment.on_batches(train) if in_batches else None,
            target_loss=target_loss,
            target=None if target_loss is None else examples(context.target),
            accelerate=self.is_worth_accelerating and self.accelerate,
        )

    def _fitted(
        self, job: Job[Any], blueprint: Mapping[str, Any], inputs: Inputs, train: Trials
    ) -> FittedNetwork:
        from bistable_dl.training.decoders.fitted_network import FittedNetwork
        from bistable_dl.training.lightning.devices import choose_device
        from bistable_dl.training.lightning.job import run

        fit, shape = run(job), (train.n_chans, train.n_times)
        threads = self.trainer.threads
        fitted = FittedNetwork(inputs, fit.network, blueprint, shape, threads, self._code)
        fitted.history, fitted.details = fit.history, fit.details
        return fitted.to(choose_device(self.trainer))


def _built(blueprint: Mapping[str, Any], code: Code | None) -> nn.Module:
    from bistable_dl.models.catalogue import build_network

    with supplying(*filter(None, [code])):
        return build_network(**blueprint)


def _shapes(trials: Trials) -> dict[str, Any]:
    """Return what a user's loss, callback or datamodule gets if its signature names it."""
    return {
        "n_chans": trials.n_chans,
        "n_times": trials.n_times,
        "n_outputs": len(trials.classes),
        "sfreq": trials.sfreq,
        "chs_info": trials.info["chs"],
        "n_subjects": len(trials.subjects),
    }


def describe_channels(trials: Trials) -> list[dict[str, Any]]:
    """Return each channel's ``ch_name``, ``kind`` and position ``loc``, as plain values."""
    from bistable_dl.io.channels import channel_positions

    positions = np.nan_to_num(channel_positions(trials.info)).tolist()
    return [
        {"ch_name": channel["ch_name"], "kind": int(channel["kind"]), "loc": position}
        for channel, position in zip(trials.info["chs"], positions, strict=True)
    ]
