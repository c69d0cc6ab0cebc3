"""Lightning modules: a network together with the way it is trained."""

import time
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from bistable_dl._cache.hashing import plain
from bistable_dl._code import Code, supplying
from bistable_dl.errors import InputError
from bistable_dl.models.catalogue import build_network, class_probabilities
from bistable_dl.models.checked_backward import Vigil
from bistable_dl.models.inputs import Inputs
from bistable_dl.training.lightning.batches import TrainingBatches, moved
from bistable_dl.training.lightning.examples import Batch
from bistable_dl.training.lightning.modules.losses import LossFunction, loss_of
from bistable_dl.training.lightning.modules.optimizers import configure
from bistable_dl.training.lightning.recorder import Curve, Recorder
from bistable_dl.training.parts import Scheduler
from bistable_dl.training.settings import LM, SCG, AdamW, FirstOrder, OptimizerSettings

_SAVED_OPTIMIZERS = {kind.name: kind for kind in (AdamW, LM, SCG)}


class NetworkModule(pl.LightningModule):
    """A network that any ``Trainer`` can fit, validate, test and predict with.

    Get one from a decoder's ``lightning_module``, or from ``load_from_checkpoint``. Batches are
    ``(x, y)``, or ``(x, y, columns)`` with keywords for the network. ``predict_step`` returns
    class probabilities.

    Parameters
    ----------
    network
        Maps ``(batch, channels, times)`` to logits. One with a ``targets`` method turns class
        indices into its own targets, and one with ``probabilities`` its outputs into those.
    settings
        The optimizer.
    inputs
        Turns ``x`` into what the network takes.
    """

    records_itself = False
    """Whether one ``training_step`` holds many epochs, which the module tells its recorder of."""
    _kinds: ClassVar[dict[str, type["NetworkModule"]]] = {}

    def __init__(
        self, network: nn.Module, settings: OptimizerSettings, inputs: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.network, self.inputs, self.settings = network, inputs, settings
        self.recorder = Recorder(settings.patience)
        self.criterion: LossFunction | None = None
        self.scheduler: Scheduler | None = None
        self.blueprint: Mapping[str, Any] | None = None

    def __init_subclass__(cls) -> None:
        cls._kinds[cls.__name__] = cls

    @property
    def curve(self) -> Curve:
        return self.recorder.curve

    @property
    def details(self) -> dict[str, Any]:
        """What the fit chose beyond its steps, as plain values."""
        return {}

    def configure_callbacks(self) -> list[pl.Callback]:
        return [] if self.recorder in self.trainer.callbacks else [self.recorder]  # type: ignore[attr-defined]

    def forward(self, x: Tensor, **columns: Tensor) -> Tensor:
        outputs: Tensor = self.network(x if self.inputs is None else self.inputs(x), **columns)
        return outputs

    def loss(self, batch: Batch) -> Tensor:
        return loss_of(self.network, self(batch[0], **columns_of(batch)), batch[1], self.criterion)

    def scores(self, batch: Batch, stage: str) -> dict[str, Tensor]:
        outputs, y = self(batch[0], **columns_of(batch)), batch[1]
        scores = {f"{stage}_loss": loss_of(self.network, outputs, y, self.criterion)}
        if not y.is_floating_point():
            predicted = class_probabilities(self.network, outputs).argmax(1)
            scores[f"{stage}_accuracy"] = (predicted == y).float().mean()
        return scores

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._log(self.scores(batch, "val"), batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._log(self.scores(batch, "test"), batch)

    def predict_step(self, batch: Batch | Tensor, batch_index: int) -> Tensor:
        outputs = self(batch) if isinstance(batch, Tensor) else self(batch[0], **columns_of(batch))
        return class_probabilities(self.network, outputs)

    def _log(self, values: Mapping[str, Tensor], batch: Batch) -> None:
        # In a decoder's fit the recorder reports these, and callbacks only read them.
        to_logger = self.recorder.context is None and self.logger is not None
        self.log_dict(
            values,
            logger=to_logger,
            on_step=False,
            on_epoch=True,
            batch_size=len(batch[0]),
            sync_dist=True,
        )

    def on_train_start(self) -> None:
        if self.settings.needs_validation and self.held_out() is None:
            key = "select=validation" if self.settings.patience is None else "patience"
            raise InputError(
                f"optimizer.{key} needs validation trials, and this fit has none. Hold some out "
                "with protocol.validation, or train without that setting."
            )

    def held_out(self) -> Iterable[Batch] | None:
        """Return the batches that stop training or choose a restart, if any."""
        batches, data = self.trainer.val_dataloaders, getattr(self.trainer, "datamodule", None)
        if batches is None and data is not None and self.records_itself:
            batches = data.val_dataloader()
        return batches or None

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        """Return what Lightning's validation loop would log."""
        if (batches := self.held_out()) is None:
            return {}
        modes = {layer: layer.training for layer in self.modules()}
        self.eval()
        parts = [(self.scores(moved(b, self.device), "val"), len(b[0])) for b in batches]
        for layer, training in modes.items():
            layer.training = training
        count = sum(size for _, size in parts)
        return {key: float(sum(s[key] * size for s, size in parts) / count) for key in parts[0][0]}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.blueprint is None or not isinstance(self.inputs, Inputs):
            return
        usual = self.settings.name in _SAVED_OPTIMIZERS and self.scheduler is None
        checkpoint["network_module"] = {
            "kind": type(self).__name__,
            "network": dict(self.blueprint),
            "inputs": self.inputs.settings,
            "optimizer": [self.settings.name, plain(self.settings)] if usual else None,
            "usual_loss": self.criterion is None,
        }

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = "cpu",
        *,
        model: Any = None,
        strict: bool | None = None,
        weights_only: bool = True,
    ) -> Self:
        """Rebuild a module from a checkpoint that a ``Trainer`` wrote of it.

        A checkpoint names no code that then runs. So a module with a loss, an optimizer or a
        scheduler of its own comes back for prediction only. To train it on, pass ``ckpt_path`` to
        ``Trainer.fit``, with a fresh ``lightning_module`` of the decoder.

        Parameters
        ----------
        checkpoint_path, map_location, strict, weights_only
            As in Lightning.
        model
            The class or ``FILE.py:Name`` of a network of your own.

        Returns
        -------
        NetworkModule
        """
        checkpoint = torch.load(checkpoint_path, map_location, weights_only=weights_only)
        if (saved := checkpoint.get("network_module")) is None:
            raise InputError(
                f"{checkpoint_path} was not written from a decoder's lightning_module."
            )
        with supplying(*([] if model is None else [Code.of(model)])):
            network = build_network(**saved["network"])
        kind: Any = NetworkModule
        settings = OptimizerSettings()
        if saved["optimizer"] and saved["usual_loss"]:
            name, values = saved["optimizer"]
            kind, settings = cls._kinds[saved["kind"]], _SAVED_OPTIMIZERS[name](**values)
        module: Self = kind(network, settings, Inputs(**saved["inputs"]))
        module.blueprint = saved["network"]
        weights = checkpoint["state_dict"].items()
        kept = {name: x for name, x in weights if not name.startswith("criterion.")}
        module.load_state_dict(kept, strict=strict is not False)
        return module.to(next(iter(kept.values())).device)


def columns_of(batch: Batch) -> Mapping[str, Tensor]:
    return batch[2] if len(batch) > 2 else {}


class MiniBatchModule(NetworkModule):
    """Takes a step a batch. The schedule spans the trainer's ``max_epochs`` or ``max_steps``."""

    settings: FirstOrder

    def configure_optimizers(self) -> Any:
        if self.trainer.max_epochs == self.trainer.max_steps == -1 and not self.trainer.min_epochs:
            self.recorder.limit = self.settings.epochs
        return configure(self, self.settings, self.scheduler)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor | None:
        loss = self.loss(batch)
        self._log({"train_loss": loss}, batch)
        return loss


class WholeEpochModule(MiniBatchModule):
    """Takes the very steps of ``MiniBatchModule``, but whole epochs of them in a ``training_step``.

    Lightning's bookkeeping for a step is a large part of a small network's step, and is spared
    where nothing could tell. Lightning gets its turn, and may save a checkpoint, at the first end
    of an epoch after ``seconds``.
    """

    records_itself = True

    def __init__(self, network: nn.Module, settings: FirstOrder, seconds: float) -> None:
        super().__init__(network, settings)
        self.seconds, self.recorder.limit = seconds, settings.epochs
        self.automatic_optimization, self.vigil = False, Vigil()

    def _batches(self) -> TrainingBatches:
        batches: TrainingBatches = self.trainer.datamodule.train_dataloader()  # type: ignore[attr-defined]
        return batches

    def configure_optimizers(self) -> Any:
        return configure(self, self.settings, None, self.settings.epochs * len(self._batches()))

    def training_step(self, batch: Batch, batch_index: int) -> None:
        (optimizer,), until = self.trainer.optimizers, time.monotonic() + self.seconds
        schedulers = [each.scheduler for each in self.trainer.lr_scheduler_configs]
        batches, recorder = self._batches(), self.recorder
        while not self.trainer.should_stop:
            recorder.begin(self)
            batches.set_epoch(epoch := len(self.curve.history))
            for examples in batches:
                loss = self.loss(examples)
                optimizer.zero_grad()
                with self.vigil.backward():
                    loss.backward()
                optimizer.step()
                for scheduler in schedulers:
                    scheduler.step()
                recorder.losses.append(loss.detach())
            recorder.record(self, self.validate(), (epoch + 1) * len(batches))
            if time.monotonic() >= until:
                break
