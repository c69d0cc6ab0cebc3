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
    RestartFit,
    ScaledConjugateGradient,
    fit_restarts,
    per_trial_jacobian,
)
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.lightning.examples import Batch
from bistable_dl.training.lightning.modules.losses import loss_of, residuals, wanted_outputs
from bistable_dl.training.lightning.modules.network import (
    MiniBatchModule,
    NetworkModule,
    columns_of,
)
from bistable_dl.training.lightning.modules.optimizers import trainable
from bistable_dl.training.settings import LM, SCG, FirstOrder, OptimizerSettings, TrainerSettings

_STEPS_AT_ONCE = 25


class FullBatchModule(NetworkModule):
    """Gathers the first epoch's batches, and takes one step on all of them at each epoch's end.

    With ``records_itself``, many steps take the place of one.
    """

    settings: LM | SCG

    def __init__(
        self, network: nn.Module, settings: LM | SCG, inputs: nn.Module | None = None
    ) -> None:
        super().__init__(network, settings, inputs)
        self.automatic_optimization = False
        self.recorder.limit = settings.max_iter
        self._gathered: list[Batch] = []
        self._whole: Batch | None = None

    def setup(self, stage: str) -> None:
        mixed = "16-mixed" if "16" in self.trainer.precision else "32-true"
        if stage == "fit":
            TrainerSettings(devices=self.trainer.world_size, precision=mixed).check(self.settings)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor | None:
        if self._whole is None:
            self._gathered.append(batch)
        if batch_index + 1 < self.trainer.num_training_batches and not self.trainer.is_last_batch:
            return None
        if self._whole is None:
            self._whole, self._gathered = self.joined(self._gathered), []
        if self.records_itself:
            self.take_many_steps(*self._whole)
            return None
        loss = torch.tensor(self.take_step(*self._whole), device=self.device)
        self._log({"train_loss": loss}, self._whole)
        return loss

    def joined(self, batches: Iterable[Batch]) -> Batch:
        """Return all batches as one ``(x, y, columns)``, as the network takes it."""

        def join(parts: list[Tensor]) -> Tensor:
            return (parts[0] if len(parts) == 1 else torch.cat(parts)).to(self.device)

        batches = list(batches)
        x, y = (join([batch[part] for batch in batches]) for part in (0, 1))
        columns = {name: join([b[2][name] for b in batches]) for name in columns_of(batches[0])}
        return x if self.inputs is None else self.inputs(x), y, columns

    def take_step(self, x: Tensor, y: Tensor, columns: dict[str, Tensor]) -> float:
        """Take one step, and return the loss after it."""
        raise NotImplementedError

    def take_many_steps(self, x: Tensor, y: Tensor, columns: dict[str, Tensor]) -> None:
        for _ in range(_STEPS_AT_ONCE):
            loss = self.take_step(x, y, columns)
            values = {"train_loss": loss, **self.validate()}
            self.recorder.record(self, values, len(self.curve.history) + 1)
            if self.trainer.should_stop:
                break

    def on_train_end(self) -> None:
        self._whole = None


class SecondOrderModule(FullBatchModule):
    """Trains any network with scaled conjugate gradient or Levenberg-Marquardt.

    Both need the same function in every call; see ``check_smooth``.
    """

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters, settings = trainable(self), self.settings
        if isinstance(settings, SCG):
            return ScaledConjugateGradient(parameters, settings.goal, settings.weight_decay)
        # Whitening knows the layers of an RMS network; its damping rule is the gain ratio.
        rule = "gain_ratio" if settings.rule == "whitened" else settings.rule
        return LevenbergMarquardt(parameters, rule=rule, weight_decay=settings.weight_decay)

    def take_step(self, x: Tensor, y: Tensor, columns: dict[str, Tensor]) -> float:
        optimizer: Any = self.optimizers()
        network = self.network
        if isinstance(self.settings, SCG):
            total = optimizer.step(
                lambda: loss_of(network, network(x, **columns), y, self.criterion)
            )
            loss = float(total)
        else:
            with torch.no_grad():
                outputs = network(x[:1], **{name: each[:1] for name, each in columns.items()})
            logits = wanted_outputs(network, outputs, y[:1]) is None
            link = (lambda outputs: outputs.softmax(1)) if logits else None
            total = optimizer.step(
                lambda: residuals(network, network(x, **columns), y),
                jacobian=lambda: per_trial_jacobian(network, x, keywords=columns, link=link),
            )
            loss = float(total) / (len(x) * outputs.numel())
            self.trainer.should_stop |= loss <= self.settings.error_goal**2
        self.trainer.should_stop |= optimizer.optimizer.stopped
        return loss


class _Counter(torch.optim.Optimizer):
    """Changes no weight. Lightning counts its steps, and saves no checkpoint before the first."""

    def step(self, closure: Any = None) -> Any:
        return closure and closure()


class RestartsModule(FullBatchModule):
    """Trains an RMS network through ``fit_restarts``.

    A step takes every restart one step on, and puts the best of them in the network.
    """

    settings: LM
    network: RMSEnsemble
    context = FitContext()
    checkpoint_seconds = TrainerSettings.checkpoint_seconds

    def __init__(self, network: nn.Module, settings: LM, inputs: nn.Module | None = None) -> None:
        super().__init__(network, settings, inputs)
        self.curve.patience = None  # each restart has its own
        self._fit: RestartFit | None = None

    def on_train_start(self) -> None:
        super().on_train_start()
        self._fit = None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _Counter(self.network.parameters(), {})

    def take_step(self, x: Tensor, y: Tensor, columns: dict[str, Tensor]) -> float:
        steps = len(self.curve.history) + 1
        fit = self._fit_restarts(x, y, max_iter=steps, continue_from=self._fit)
        self.trainer.should_stop |= int(fit.n_iter.max()) < steps
        return float(fit.rms_errors[fit.best]) ** 2

    def take_many_steps(self, x: Tensor, y: Tensor, columns: dict[str, Tensor]) -> None:
        context = self.context
        self._fit_restarts(
            x,
            y,
            checkpoints=context.checkpoints,
            checkpoint_seconds=self.checkpoint_seconds,
            progress=context.progress,
        )
        self.trainer.should_stop = True

    def _fit_restarts(self, x: Tensor, y: Tensor, **more: Any) -> RestartFit:
        options, validation = dataclasses.asdict(self.settings) | more, None
        del options["average"]
        if (held_out := self.held_out()) is not None:
            held_x, held_y, _ = self.joined(held_out)
            validation = held_x, self._targets(held_y)
        self._fit = fit = fit_restarts(
            self.network.first,
            x,
            self._targets(y),
            seed=self.context.seed,
            validation=validation,
            **options,
        )
        for member, restart in zip(self.network.members, fit.ranking.tolist(), strict=False):
            fit.load(member, restart)
        optimizer: Any = self.optimizers()
        optimizer.step()
        return fit

    def _targets(self, y: Tensor) -> Tensor:
        return y if y.is_floating_point() else self.network.targets(y)

    def on_train_end(self) -> None:
        """Keep the best restart's curve, as mean squared errors like the other optimizers'."""
        super().on_train_end()
        if (fit := self._fit) is None:
            return
        curves = {"train_loss": fit.curves, "val_loss": fit.validation_curves}
        losses = {
            name: x[fit.best].square().tolist() for name, x in curves.items() if x is not None
        }
        self.curve.history = []
        for step in range(int(fit.n_iter[fit.best]) + 1):
            values = {name: each[step] for name, each in losses.items()}
            self.curve.history.append({"step": step, **values})
            if self.records_itself and self.context.metrics:
                self.context.metrics({"epoch": step, **values}, step)

    @property
    def details(self) -> dict[str, Any]:
        if (fit := self._fit) is None:
            return {}
        details = {
            "kept_restarts": fit.ranking[: len(self.network.members)].tolist(),
            "steps": int(fit.n_iter[fit.best]),
            "kept_step": int(fit.kept_iter[fit.best]),
            "train_error": float(fit.rms_errors[fit.best]),
            "median_train_error": float(fit.rms_errors.median()),
            "engine": fit.engine,
        }
        if fit.validation_errors is not None:
            details["validation_error"] = float(fit.validation_errors[fit.best])
        return details


def module_for(
    network: nn.Module,
    optimizer: OptimizerSettings,
    inputs: nn.Module | None = None,
    context: FitContext | None = None,
) -> NetworkModule:
    """Return the Lightning module that trains this network with this optimizer."""
    if isinstance(optimizer, FirstOrder):
        return MiniBatchModule(network, optimizer, inputs)
    if isinstance(optimizer, LM) and isinstance(network, RMSEnsemble):
        module = RestartsModule(network, optimizer, inputs)
        module.context = context or FitContext()
        return module
    if not isinstance(optimizer, LM | SCG):
        raise InputError(f"optimizer={optimizer!r} must be AdamW, TorchOptimizer, LM or SCG.")
    if isinstance(optimizer, LM):
        for key in ("restarts", "select", "init", "engine"):
            if (value := getattr(optimizer, key)) != (usual := getattr(LM, key)):
                raise InputError(
                    f"optimizer.{key}={value} is for the RMS networks. Other networks take "
                    f"optimizer.{key}={usual}; model.ensemble averages several of their fits."
                )
    return SecondOrderModule(network, optimizer, inputs)
