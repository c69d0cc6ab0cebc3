"""Lightning modules for the optimizers that need the whole training set in every step."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from bistable_dl.errors import InputError
from bistable_dl.models.ensemble import RMSEnsemble
from bistable_dl.optim import (
    LevenbergMarquardt,
    ScaledConjugateGradient,
    fit_restarts,
    per_trial_jacobian,
)
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.lightning.batches import Batch
from bistable_dl.training.lightning.modules import MiniBatchModule, NetworkModule, loss_of
from bistable_dl.training.settings import LM, SCG, AdamW, OptimizerSettings, TrainerSettings


def _joined(batches: Iterable[Batch]) -> Batch:
    xs, targets = zip(*batches, strict=True)
    return (xs[0], targets[0]) if len(xs) == 1 else (torch.cat(xs), torch.cat(targets))


class FullBatchModule(NetworkModule):
    """Gathers the first epoch's batches, and from then on trains on all of them at once."""

    def __init__(
        self, network: nn.Module, settings: OptimizerSettings, inputs: nn.Module | None = None
    ) -> None:
        super().__init__(network, settings, inputs)
        self.automatic_optimization = False
        self._gathered: list[Batch] = []
        self._whole: Batch | None = None

    def setup(self, stage: str) -> None:
        mixed = "16-mixed" if "16" in self.trainer.precision else "32-true"
        if stage == "fit":
            TrainerSettings(devices=self.trainer.world_size, precision=mixed).check(self.settings)

    def training_step(self, batch: Batch, batch_index: int) -> None:
        if self._whole is None:
            self._gathered.append(self.examples(batch))
        if not self.trainer.is_last_batch:
            return
        if self._whole is None:
            self._whole, self._gathered = _joined(self._gathered), []
        self.train_on(*self._whole)
        if self.logs_metrics:
            self.log("train_loss", self.curve.history[-1]["train_loss"])

    def train_on(self, x: Tensor, targets: Tensor) -> None:
        """Do one epoch's training."""
        raise NotImplementedError

    def on_train_end(self) -> None:
        self._whole = None
        super().on_train_end()


class SecondOrderModule(FullBatchModule):
    """Trains any network with scaled conjugate gradient or Levenberg-Marquardt.

    An epoch is ``steps_per_epoch`` steps. Both optimizers need the same function in every call,
    so the network trains in evaluation mode: without dropout or batch statistics.
    """

    settings: LM | SCG
    steps_per_epoch = 1

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters, settings = self.network.parameters(), self.settings
        if isinstance(settings, SCG):
            return ScaledConjugateGradient(parameters, settings.goal, settings.weight_decay)
        if settings.restarts > 1:
            raise InputError(
                f"optimizer.restarts={settings.restarts} is for the RMS networks. Other networks "
                "take optimizer.restarts=1."
            )
        # Whitening knows the layers of an RMS network; its damping rule is the gain ratio.
        rule = "gain_ratio" if settings.rule == "whitened" else settings.rule
        return LevenbergMarquardt(parameters, rule=rule, weight_decay=settings.weight_decay)

    def train_on(self, x: Tensor, targets: Tensor) -> None:
        optimizer: Any = self.optimizers()
        training = self.network.training
        self.network.eval()
        for _ in range(self.steps_per_epoch):
            self.record(self._step(optimizer, x, targets), self.settings.max_iter)
            self.trainer.should_stop |= optimizer.optimizer.stopped
            if self.trainer.should_stop:
                break
        self.network.train(training)

    def _step(self, optimizer: Any, x: Tensor, targets: Tensor) -> float:
        if isinstance(self.settings, SCG):
            return float(optimizer.step(lambda: loss_of(self.network(x), targets)))
        if not targets.is_floating_point():
            raise InputError(
                "optimizer=lm minimises squared errors, and needs real targets in the shape of "
                "the network's outputs. Class indices train with scg or adamw."
            )
        total = optimizer.step(
            lambda: self.network(x) - targets, jacobian=lambda: per_trial_jacobian(self.network, x)
        )
        loss = float(total) / targets.numel()
        self.trainer.should_stop |= loss <= self.settings.error_goal**2
        return loss


class RestartsModule(FullBatchModule):
    """Trains an RMS network through ``fit_restarts``. All restarts run in the first epoch."""

    settings: LM
    network: RMSEnsemble
    context = FitContext()
    checkpoint_seconds = TrainerSettings.checkpoint_seconds
    _chosen: dict[str, Any] | None = None

    @property
    def details(self) -> dict[str, Any]:
        return self._chosen or {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Changes no weight. Lightning counts its steps, and saves no checkpoint before the first.
        return torch.optim.SGD(self.network.parameters(), lr=0.0)

    def train_on(self, x: Tensor, targets: Tensor) -> None:
        held_out = self.held_out()
        options = dataclasses.asdict(self.settings)
        del options["average"]
        fit = fit_restarts(
            self.network.first,
            x,
            targets,
            seed=self.context.seed,
            validation=None if held_out is None else _joined(map(self.examples, held_out)),
            checkpoints=self.context.checkpoints,
            checkpoint_seconds=self.checkpoint_seconds,
            progress=self.on_progress,
            **options,
        )
        kept = fit.ranking[: len(self.network.members)]
        for member, restart in zip(self.network.members, kept.tolist(), strict=True):
            fit.load(member, restart)

        # The best restart's curve, as mean squared errors like the other optimizers' losses.
        curves = {"train_loss": fit.curves, "val_loss": fit.validation_curves}
        losses = {
            name: x[fit.best].square().tolist() for name, x in curves.items() if x is not None
        }
        self.curve.history = [
            {"step": step, **{name: values[step] for name, values in losses.items()}}
            for step in range(int(fit.n_iter[fit.best]) + 1)
        ]
        self._chosen = {
            "kept_restarts": kept.tolist(),
            "steps": int(fit.n_iter[fit.best]),
            "kept_step": int(fit.kept_iter[fit.best]),
            "train_error": float(fit.rms_errors[fit.best]),
            "median_train_error": float(fit.rms_errors.median()),
            "engine": fit.engine,
        }
        if fit.validation_errors is not None:
            self._chosen["validation_error"] = float(fit.validation_errors[fit.best])
        optimizer: Any = self.optimizers()
        optimizer.step()
        self.trainer.should_stop = True


def module_for(
    network: nn.Module,
    optimizer: OptimizerSettings,
    inputs: nn.Module | None = None,
    context: FitContext | None = None,
) -> NetworkModule:
    """Return the Lightning module that trains this network with this optimizer."""
    if isinstance(optimizer, AdamW):
        return MiniBatchModule(network, optimizer, inputs)
    if isinstance(optimizer, LM) and isinstance(network, RMSEnsemble):
        module = RestartsModule(network, optimizer, inputs)
        module.context = context or FitContext()
        return module
    return SecondOrderModule(network, optimizer, inputs)
