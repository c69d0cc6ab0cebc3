"""Watches a fit: its curve, the validation stopping that follows from it, and its live values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers.logger import DummyLogger
from torch import Tensor, nn

from bistable_dl._cache.hashing import derive_seed
from bistable_dl.errors import InputError
from bistable_dl.training.decoder import FitContext, Metrics
from bistable_dl.training.lightning.isolation import seed_generators


class DivergedError(InputError):
    """The training loss is NaN or infinite."""


@dataclass
class Curve:
    """Holds tensors and plain values only, since it goes into checkpoints as it is."""

    patience: int | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    best_loss: float = math.inf
    best_step: int = 0
    best_weights: dict[str, Tensor] | None = None

    def add(self, module: nn.Module, values: Mapping[str, float]) -> None:
        """Record one more epoch or step."""
        step = len(self.history) + 1
        if not math.isfinite(values.get("train_loss", 0)):
            raise DivergedError(
                f"Training diverged: the loss was {values['train_loss']} in epoch {step}. Lower "
                "optimizer.lr, or use trainer.precision=32-true."
            )
        losses = {key: values[key] for key in ("train_loss", "val_loss") if key in values}
        self.history.append({"step": step, **losses})
        if self.patience is not None and values.get("val_loss", math.inf) < self.best_loss:
            self.best_loss, self.best_step = values["val_loss"], step
            self.best_weights = {name: x.clone() for name, x in module.state_dict().items()}

    @property
    def out_of_patience(self) -> bool:
        waited = len(self.history) - self.best_step
        return self.patience is not None and self.best_step > 0 and waited >= self.patience


class Recorder(pl.Callback):
    """Keeps the curve of any Lightning module, and reports it as ``context`` asks.

    A module that takes many steps in one ``training_step`` calls ``begin``, ``record`` and
    ``losses.append`` itself. ``limit`` ends a fit that its trainer does not.
    """

    def __init__(self, patience: int | None, limit: int | None = None) -> None:
        self.curve, self.limit = Curve(patience), limit
        self.context: FitContext | None = None
        self.losses: list[Tensor] = []
        self._validated = self._stepped = self.has_trained = False

    def begin(self, module: pl.LightningModule) -> None:
        # Dropout then follows from the seed and the epoch, so checkpoints need no generator state.
        if self.context is not None:
            epoch = len(self.curve.history)
            seed = derive_seed(self.context.seed, "epoch", epoch, module.global_rank)
            seed_generators(seed, module.device)

    def record(self, module: pl.LightningModule, values: Mapping[str, float], steps: int) -> None:
        """End an epoch, after ``steps`` optimizer steps in all. Its losses are read only here."""
        trainer, values = module.trainer, dict(values)
        if self.losses:
            mean = torch.stack(self.losses).float().mean()
            values["train_loss"], self.losses = float(trainer.strategy.reduce(mean)), []
        self.curve.add(module, values)
        done, total = len(self.curve.history), self._total(trainer)
        if self.context and self.context.metrics:
            groups = [group for each in trainer.optimizers for group in each.param_groups]
            rate = {"lr": float(groups[0]["lr"])} if groups and "lr" in groups[0] else {}
            self.context.metrics({"epoch": done, **values, **rate}, steps)
        if self.context and self.context.progress:
            self.context.progress(done, max(done, total))
        if self.curve.out_of_patience or done >= (self.limit or math.inf):
            trainer.should_stop = True

    def _total(self, trainer: pl.Trainer) -> int:
        bounds = [bound for bound in (self.limit, trainer.max_epochs) if bound and bound > 0]
        return min(bounds, default=0)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.begin(module)

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: pl.LightningModule, outputs: Any, *_: Any
    ) -> None:
        self._stepped = not getattr(module, "records_itself", False)
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        self.has_trained |= loss is not None or not module.automatic_optimization
        if isinstance(loss, Tensor):
            # Lightning hands over the loss as it was divided for accumulation.
            self.losses.append(loss.detach().reshape(-1)[0] * trainer.accumulate_grad_batches)

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        # After a resume, Lightning may end the checkpoint's epoch once more, without any step.
        if not self._stepped:
            return
        logged = trainer.callback_metrics
        names = ["val_loss", "val_accuracy"] if self._validated else []
        names += [] if self.losses else ["train_loss"]
        values = {name: float(logged[name]) for name in names if name in logged}
        if self._validated and self.curve.patience is not None and "val_loss" not in values:
            raise InputError(
                "optimizer.patience watches val_loss, which validation_step does not log. Call "
                'self.log("val_loss", ...) there, or leave out optimizer.patience.'
            )
        self._validated = self._stepped = False
        # Batch-norm statistics differ between processes, which must all stop together.
        self.record(module, trainer.strategy.broadcast(values), trainer.global_step)

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not self.has_trained and self.curve.history:
            raise InputError(
                f"The training_step of {type(module).__name__} never returned a loss, so no weight "
                "was trained. End it with `return loss`."
            )
        if self.curve.best_weights is not None:
            module.load_state_dict(self.curve.best_weights)

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["curve"], checkpoint["has_trained"] = dict(vars(self.curve)), self.has_trained

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        self.curve = Curve(**checkpoint["curve"])
        self.has_trained = checkpoint.get("has_trained", True)


class MetricsLogger(DummyLogger):
    """Hands what a module or callback logs to ``FitContext.metrics``, on the recorder's steps."""

    def __init__(self, metrics: Metrics | None, seed: int) -> None:
        super().__init__()
        self.metrics, self.seed = metrics, seed
        self.trainer: pl.Trainer | None = None

    @property
    def name(self) -> str:
        return "lightning_logs"

    @property
    def version(self) -> str:
        """Each fold has its own seed, and so ``ModelCheckpoint`` a folder for each."""
        return f"seed_{self.seed}"

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        values = {k: float(x) for k, x in metrics.items() if isinstance(x, Real) and k != "epoch"}
        if self.metrics and self.trainer and values:
            self.metrics(values, self.trainer.global_step)
