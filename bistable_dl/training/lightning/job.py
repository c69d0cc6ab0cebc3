"""The one road of every network's fit: ``Trainer.fit(module, datamodule=...)``."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import nn

from bistable_dl._cache.hashing import digest, hashed
from bistable_dl.errors import InputError
from bistable_dl.models.acceleration.network import accelerated
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.lightning.batches import Batches, TrainingBatches, Transform
from bistable_dl.training.lightning.checkpoints import TimedCheckpoint
from bistable_dl.training.lightning.data import FoldDataModule, make_datamodule
from bistable_dl.training.lightning.devices import on_device
from bistable_dl.training.lightning.examples import Examples, checksum
from bistable_dl.training.lightning.isolation import CPU, quiet_lightning, seeded, torch_threads
from bistable_dl.training.lightning.modules.additions import defines, replaced, with_target_loss
from bistable_dl.training.lightning.modules.full_batch import RestartsModule, module_for
from bistable_dl.training.lightning.modules.losses import make_loss
from bistable_dl.training.lightning.modules.network import NetworkModule, WholeEpochModule
from bistable_dl.training.lightning.modules.optimizers import configure
from bistable_dl.training.lightning.ranks import run_ranks
from bistable_dl.training.lightning.recorder import MetricsLogger, Recorder
from bistable_dl.training.lightning.trainer import CheckGradients, make_callback, make_trainer
from bistable_dl.training.parts import DataModule, Loss, Training
from bistable_dl.training.settings import AdamW, FirstOrder

Network = TypeVar("Network", bound=nn.Module)
_SHORTEN_EPOCHS = {"limit_train_batches", "overfit_batches", "accumulate_grad_batches"}


@dataclass(frozen=True)
class NetworkFit(Generic[Network]):
    """A trained network, on the CPU and in evaluation mode, with its curve and choices."""

    network: Network
    history: list[dict[str, float]]
    details: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Job(Generic[Network]):
    """All of one fit, in a form that can be sent to the process of each device."""

    build: Callable[[], Network]
    train: Examples
    validation: Examples | None
    training: Training
    context: FitContext
    start: Callable[[nn.Module], dict[str, Any]] | None = None
    """Readies the built network, and returns details of that."""
    loss: Loss = field(default_factory=Loss)
    datamodule: DataModule | None = None
    offered: Mapping[str, Any] = field(default_factory=dict)
    """What a loss, callback or datamodule gets if its signature names it."""
    augment: Transform | None = None
    target_loss: Any = None
    target: Examples | None = None
    accelerate: bool | str = False
    is_rehearsal: bool = False
    """Stop after one batch, and run no callback."""

    @property
    def is_watched(self) -> bool:
        """Whether anything could tell Lightning's own steps from a plain loop."""
        training = self.training
        return bool(
            training.callbacks
            or training.trainer_arguments
            or training.scheduler
            or training.trainer.devices > 1
            or training.trainer.precision != "32-true"
            or self.datamodule
            or self.target_loss
            or self.is_rehearsal
        )


def run(job: Job[Network]) -> NetworkFit[Network]:
    """Fit, on as many devices as the job's settings ask for."""
    settings, context = job.training.trainer, job.context
    batch_size = getattr(job.training.optimizer, "batch_size", None)
    with on_device(settings, context.checkpoints, batch_size) as placed:
        if settings.devices == 1:
            fit = _fit(job, placed.device)
        else:
            sent = dataclasses.replace(context, progress=None, metrics=None)
            weights, history, details = run_ranks(
                _fit_rank,
                dataclasses.replace(job, context=sent),
                settings.devices,
                placed.device.type,
                context.progress,
                context.metrics,
            )
            with seeded(context.seed):
                fit = NetworkFit(job.build().eval(), history, details)
            fit.network.load_state_dict(weights)
    warnings = [*fit.details.get("warnings", ()), *placed.details.get("warnings", ())]
    fit.details.update(placed.details | ({"warnings": warnings} if warnings else {}))
    return fit


def _fit_rank(job: Job[Any], device: torch.device, progress: Any, metrics: Any) -> tuple[Any, ...]:
    context = dataclasses.replace(job.context, progress=progress, metrics=metrics)
    fit = _fit(dataclasses.replace(job, context=context), device)
    # Weights, not the network: one with parametrised layers cannot be pickled.
    return fit.network.state_dict(), fit.history, fit.details


def _fit(job: Job[Network], device: torch.device) -> NetworkFit[Network]:
    with ExitStack() as stack:
        for manager in (seeded(job.context.seed, device), quiet_lightning(), torch.enable_grad()):
            stack.enter_context(manager)
        threads = job.training.trainer.threads
        with torch_threads(threads):
            network = job.build().train()
            details = job.start(network) if job.start else {}
            module, recorder = _module(job, network, stack)
            data = _datamodule(job, device, stack)
        notes: list[str] = []
        if job.accelerate and isinstance(job.training.optimizer, FirstOrder):
            notes = stack.enter_context(accelerated(network, job.accelerate))
        # Each thread of fit_restarts fits whole restarts, so their number changes no result.
        stack.enter_context(torch_threads(None if isinstance(module, RestartsModule) else threads))
        try:
            trainer, resume_from = _trainer(job, module, recorder, device)
            trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
        except MisconfigurationException as error:
            raise InputError(f"Lightning refuses this fit: {error}") from error
    module.trainer = None
    details |= {"acceleration": notes} if notes else {}
    network.zero_grad()
    steps = len(recorder.curve.history)
    details |= {"steps": steps, "kept_step": recorder.curve.best_step or steps}
    details["n_parameters"] = sum(parameter.numel() for parameter in network.parameters())
    details |= module.details if isinstance(module, NetworkModule) else {}
    if job.training.trainer_arguments.get("profiler"):
        details["profile"] = trainer.profiler.summary()  # type: ignore[attr-defined]
    return NetworkFit(network.cpu().eval(), recorder.curve.history, details)


def _module(job: Job[Any], network: nn.Module, stack: ExitStack) -> tuple[Any, Recorder]:
    """Return the Lightning module: the network itself if it is one, or else one around it."""
    training, optimizer = job.training, job.training.optimizer
    module: Any = network
    if isinstance(network, pl.LightningModule) and defines(network, "training_step"):
        if not isinstance(optimizer, FirstOrder):
            raise InputError(
                f"optimizer={optimizer.name} takes its own steps, so it cannot run a "
                "LightningModule's training_step. Give a plain nn.Module, or use optimizer=adamw."
            )
        recorder = Recorder(optimizer.patience)
        if not defines(network, "configure_optimizers"):
            ours = functools.partial(configure, network, optimizer, training.scheduler)
            stack.enter_context(replaced(network, "configure_optimizers", ours))
    else:
        if isinstance(optimizer, AdamW) and not job.is_watched:
            module = WholeEpochModule(network, optimizer, training.trainer.checkpoint_seconds)
        else:
            module = module_for(network, optimizer, context=job.context)
            module.records_itself = not (isinstance(optimizer, FirstOrder) or job.is_watched)
        if isinstance(module, RestartsModule):
            module.checkpoint_seconds = training.trainer.checkpoint_seconds
        module.criterion = make_loss(job.loss, torch.as_tensor(job.train.y), **job.offered)
        module.scheduler, recorder = training.scheduler, module.recorder
    if job.target_loss is not None and job.target is not None:
        step = with_target_loss(module, network, job.target_loss, job.target, job.context.seed)
        stack.enter_context(replaced(module, "training_step", step))
    recorder.context = job.context
    return module, recorder


def _datamodule(job: Job[Any], device: torch.device, stack: ExitStack) -> FoldDataModule:
    optimizer, seed, augment = job.training.optimizer, job.context.seed, job.augment
    whole = not isinstance(optimizer, FirstOrder)
    # A user's loader may have workers, which cannot share tensors on a GPU.
    place = CPU if job.datamodule else device
    parts = [job.train, job.validation or Examples(torch.empty(0), torch.empty(0))]
    unread = job.is_rehearsal and not whole
    train, validation = (copy.copy(part) if unread else part.loaded(place, whole) for part in parts)
    stack.callback(train.release)
    stack.callback(validation.release)
    data = make_datamodule(job.datamodule, job.context.study, **job.offered)
    size = optimizer.batch_size if isinstance(optimizer, FirstOrder) else len(train)
    data.feed(train, validation, size, seed)
    own_loader = data.train_dataloader

    def train_dataloader() -> TrainingBatches:
        # One batch of everything needs no order, and so no copy.
        loader = Batches.of(train, size) if whole else own_loader()
        batches = TrainingBatches(loader, seed, device, augment)
        batches.repeats = data.overfits
        return batches

    stack.enter_context(replaced(data, "train_dataloader", train_dataloader))
    return data


class _OneBatch(pl.Callback):
    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        # A training_step may skip batches by returning None.
        trainer.should_stop |= self.recorder.has_trained


def _trainer(
    job: Job[Any], module: pl.LightningModule, recorder: Recorder, device: torch.device
) -> tuple[pl.Trainer, Path | None]:
    """Return the trainer, and the checkpoint that it continues from."""
    training, context = job.training, job.context
    callbacks = [recorder, *(make_callback(part, **job.offered) for part in training.callbacks)]
    fused = getattr(module, "records_itself", False)
    # The other optimizers stop by themselves, after their own number of steps.
    arguments: dict[str, Any] = {"max_epochs": getattr(training.optimizer, "epochs", -1)}
    arguments |= {"limit_train_batches": 1} if fused else {}
    arguments |= {"log_every_n_steps": _log_interval(job)}
    arguments |= training.trainer_arguments
    if job.is_rehearsal:
        callbacks = [recorder, _OneBatch(recorder)]
        arguments |= {"min_epochs": 0, "min_steps": None, "limit_val_batches": 1, "profiler": None}
        arguments |= {"enable_checkpointing": False, "enable_progress_bar": False}
        arguments |= {"strategy": "auto"}
    if not fused and device.type == "cpu":
        callbacks.append(CheckGradients())
    if fused or not job.validation:
        arguments["limit_val_batches"] = 0
    logger = MetricsLogger(context.metrics, context.seed)
    arguments["logger"] = not (fused or arguments.get("barebones")) and logger
    saver = path = None
    # fit_restarts keeps its own checkpoints.
    if context.checkpoints is not None and not (fused and isinstance(module, RestartsModule)):
        path = _checkpoint_path(job, module, context.checkpoints)
        callbacks.insert(0, saver := TimedCheckpoint(path, training.trainer.checkpoint_seconds))
    trainer = make_trainer(training.trainer, device, callbacks, path, arguments)
    logger.trainer = trainer
    return trainer, saver.resume_from() if saver else None


def _log_interval(job: Job[Any]) -> int:
    """Lightning logs every 50th step, which a fit on few trials may never reach."""
    given, size = job.training.trainer_arguments, getattr(job.training.optimizer, "batch_size", 0)
    if given.get("barebones"):
        return 0
    if not size or given.keys() & _SHORTEN_EPOCHS:
        return 1
    return min(50, math.ceil(len(job.train) / size))


def _checkpoint_path(job: Job[Any], module: nn.Module, folder: Path) -> Path:
    """Name the file by what is being fitted, so that no other fit ever continues from it."""
    parts = [part.checksums() for part in (job.train, job.validation, job.target) if part]
    parts.append([checksum(parameter) for parameter in module.parameters()])
    layers = [type(layer).__name__ + layer.extra_repr() for layer in module.modules()]
    # A decoder is a Training, so all of its settings count.
    settings = [hashed(job.training), job.context.seed, layers]
    return folder / f"network-{digest([parts, settings])[:12]}.ckpt"
