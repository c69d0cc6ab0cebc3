"""Lightning modules: a network together with the way it is trained."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from bistable_dl._cache.hashing import derive_seed
from bistable_dl.errors import InputError
from bistable_dl.models.catalogue import class_probabilities
from bistable_dl.training.lightning.batches import Batch, Batches
from bistable_dl.training.lightning.curve import Curve
from bistable_dl.training.lightning.isolation import seed_generators
from bistable_dl.training.settings import AdamW, OptimizerSettings


def loss_of(outputs: Tensor, targets: Tensor) -> Tensor:
    """Mean squared error against real targets, or cross-entropy of logits against class indices."""
    if targets.is_floating_point():
        return nn.functional.mse_loss(outputs.to(targets.dtype), targets)
    return nn.functional.cross_entropy(outputs, targets)


class NetworkModule(pl.LightningModule):
    """A network that any ``Trainer`` can fit, validate, test and predict with.

    Batches are ``(x, y)``. ``inputs`` turns ``x`` into what the network takes. A network with a
    ``targets`` method turns class indices into its own targets. ``predict_step`` returns class
    probabilities. Get one from a decoder's ``lightning_module``.
    """

    def __init__(
        self, network: nn.Module, settings: OptimizerSettings, inputs: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.network, self.inputs, self.settings = network, inputs, settings
        self.curve = Curve(settings.patience)
        self.validation: Iterable[Batch] | None = None
        self.on_progress: Callable[[int, int], None] | None = None
        self.logs_metrics = True
        self.seed: int | None = None

    @property
    def details(self) -> dict[str, Any]:
        """What the fit chose, as plain values."""
        steps = len(self.curve.history)
        return {"steps": steps, "kept_step": self.curve.best_step or steps}

    def forward(self, x: Tensor) -> Tensor:
        outputs: Tensor = self.network(x if self.inputs is None else self.inputs(x))
        return outputs

    def examples(self, batch: Batch) -> Batch:
        """Return a batch as the network's own inputs and targets."""
        x, y = batch[0].to(self.device), batch[1].to(self.device)
        if not y.is_floating_point() and callable(targets := getattr(self.network, "targets", 0)):
            y = targets(y)
        return x if self.inputs is None else self.inputs(x), y

    def loss(self, batch: Batch) -> Tensor:
        x, targets = self.examples(batch)
        return loss_of(self.network(x), targets)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._log_scores("val", batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._log_scores("test", batch)

    def predict_step(self, batch: Batch | Tensor, batch_index: int) -> Tensor:
        x = batch if isinstance(batch, Tensor) else batch[0]
        return class_probabilities(self.network, self(x))

    def _log_scores(self, stage: str, batch: Batch) -> None:
        x, targets = self.examples(batch)
        outputs = self.network(x)
        scores = {f"{stage}_loss": loss_of(outputs, targets)}
        if not batch[1].is_floating_point():
            predicted = class_probabilities(self.network, outputs).argmax(1)
            scores[f"{stage}_accuracy"] = (predicted == batch[1]).float().mean()
        self.log_dict(scores, batch_size=len(x), sync_dist=True)

    def held_out(self) -> Iterable[Batch] | None:
        """Return the batches that stop training or choose a restart, if any."""
        if self.validation is not None or not self.settings.needs_validation:
            return self.validation
        if self.trainer.val_dataloaders is None:
            key = "select=validation" if self.settings.patience is None else "patience"
            raise InputError(
                f"optimizer.{key} needs validation trials, and this fit has none. Hold some out "
                "with protocol.validation, or train without that setting."
            )
        batches: Iterable[Batch] = self.trainer.val_dataloaders
        return batches

    @torch.no_grad()
    def _validation_loss(self) -> float | None:
        if (batches := self.held_out()) is None:
            return None
        training = self.network.training
        self.network.eval()
        parts = [(self.loss(batch) * len(batch[0]), len(batch[0])) for batch in batches]
        self.network.train(training)
        loss = float(sum(total for total, _ in parts)) / sum(count for _, count in parts)
        # Batch-norm statistics differ between processes, which must all stop together.
        return float(self.trainer.strategy.broadcast(loss))

    def record(self, train_loss: float, total: int) -> None:
        """Add a point to the curve, and stop when patience or the ``total`` of steps runs out."""
        self.curve.add(self.network, train_loss, self._validation_loss())
        if self.on_progress:
            self.on_progress(len(self.curve.history), total)
        if self.curve.out_of_patience or len(self.curve.history) >= total:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        self.curve.restore_best(self.network)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["curve"] = dict(vars(self.curve))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve = Curve(**checkpoint["curve"])


class MiniBatchModule(NetworkModule):
    """Trains with AdamW, a step a batch. The schedule spans the trainer's ``max_epochs``."""

    settings: AdamW

    def __init__(
        self, network: nn.Module, settings: AdamW, inputs: nn.Module | None = None
    ) -> None:
        super().__init__(network, settings, inputs)
        self._losses: list[Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = list(self.network.parameters())
        return torch.optim.AdamW(
            parameters,
            lr=self.settings.lr,
            weight_decay=self.settings.weight_decay,
            # One kernel for all tensors; on small networks the plain update is a tenth of a step.
            fused=all(parameter.is_floating_point() for parameter in parameters),
        )

    @property
    def _epochs(self) -> int:
        return max(self.trainer.max_epochs or 0, 0) or self.settings.epochs

    def set_learning_rate(self, epochs_done: float) -> None:
        if self.settings.schedule == "cosine":
            share = (1 + math.cos(math.pi * epochs_done / self._epochs)) / 2
            self.trainer.optimizers[0].param_groups[0]["lr"] = self.settings.lr * share

    def _begin_epoch(self) -> None:
        # Dropout then follows from the seed and the epoch, so checkpoints need no generator state.
        if self.seed is not None:
            seed = derive_seed(self.seed, "epoch", len(self.curve.history), self.global_rank)
            seed_generators(seed, self.device)

    def _end_epoch(self) -> None:
        loss = float(self.trainer.strategy.reduce(torch.stack(self._losses).mean()))
        self._losses = []
        if self.logs_metrics:
            self.log("train_loss", loss, sync_dist=True)
        self.record(loss, self._epochs)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor | None:
        if batch_index == 0:
            self._begin_epoch()
        self.set_learning_rate(self.current_epoch + batch_index / self.trainer.num_training_batches)
        loss = self.loss(batch)
        self._losses.append(loss.detach())
        return loss

    def on_train_epoch_end(self) -> None:
        # After a resume, Lightning ends the checkpoint's epoch once more, without any step.
        if self._losses:
            self._end_epoch()


class WholeEpochModule(MiniBatchModule):
    """Takes the very steps of ``MiniBatchModule``, but whole epochs of them in a ``training_step``.

    Lightning's bookkeeping for a step is a large part of a small network's step. Several devices
    and mixed precision need it; one device in float32 does not. Lightning gets its turn, and may
    save a checkpoint, at the first end of an epoch after ``seconds``.
    """

    def __init__(
        self, network: nn.Module, settings: AdamW, batches: Batches, seconds: float
    ) -> None:
        super().__init__(network, settings)
        self.batches, self.seconds = batches, seconds
        self.automatic_optimization = False

    def training_step(self, batch: Batch, batch_index: int) -> None:
        optimizer, until = self.trainer.optimizers[0], time.monotonic() + self.seconds
        while not self.trainer.should_stop:
            self._begin_epoch()
            self.batches.set_epoch(epoch := len(self.curve.history))
            for number, examples in enumerate(self.batches):
                self.set_learning_rate(epoch + number / len(self.batches))
                loss = self.loss(examples)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                self._losses.append(loss.detach())
            self._end_epoch()
            if time.monotonic() >= until:
                break
