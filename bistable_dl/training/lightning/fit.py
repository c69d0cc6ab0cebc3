"""One fit of any ``nn.Module`` on tensors, in Lightning."""

import dataclasses
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import pytorch_lightning as pl
import torch
from numpy.typing import NDArray
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import Tensor, nn

from bistable_dl._cache.hashing import digest
from bistable_dl.errors import InputError
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.lightning.batches import Batch, Batches
from bistable_dl.training.lightning.checkpoints import AtomicCheckpointIO, TimedCheckpoint
from bistable_dl.training.lightning.devices import choose_device, resident
from bistable_dl.training.lightning.full_batch import RestartsModule, SecondOrderModule, module_for
from bistable_dl.training.lightning.isolation import quiet_lightning, seeded, torch_threads
from bistable_dl.training.lightning.modules import NetworkModule, WholeEpochModule
from bistable_dl.training.lightning.ranks import run_ranks
from bistable_dl.training.settings import AdamW, OptimizerSettings, TrainerSettings

Network = TypeVar("Network", bound=nn.Module)
Values = Tensor | NDArray[Any]

_SECOND_ORDER_STEPS_PER_EPOCH = 25


@dataclass(frozen=True)
class NetworkFit(Generic[Network]):
    """A trained network, on the CPU and in evaluation mode, with its curve and choices."""

    network: Network
    history: list[dict[str, float]]
    details: dict[str, Any]


@dataclass(frozen=True)
class _Job(Generic[Network]):
    build: Callable[[], Network]
    train: Batch
    validation: Batch | None
    optimizer: OptimizerSettings
    trainer: TrainerSettings
    context: FitContext


def fit_network(
    build: Callable[[], Network],
    x: Values,
    y: Values,
    optimizer: OptimizerSettings,
    *,
    validation: tuple[Values, Values] | None = None,
    trainer: TrainerSettings | None = None,
    context: FitContext | None = None,
) -> NetworkFit[Network]:
    """Train the network that ``build`` returns. It is called under ``context.seed``.

    Integer ``y`` are class indices, and the loss is the cross-entropy of the network's logits.
    Real ``y`` are the wanted outputs, and the loss is their mean squared error. ``LM`` needs the
    second. ``validation`` is ``(x, y)`` of held-out trials.
    """
    trainer, context = trainer or TrainerSettings(), context or FitContext()
    trainer.check(optimizer)
    device = choose_device(trainer)
    held_out = None if validation is None else _tensors(*validation)
    job = _Job(build, _tensors(x, y), held_out, optimizer, trainer, context)
    if trainer.devices == 1:
        return _fit(job, device)

    job = dataclasses.replace(job, context=dataclasses.replace(context, progress=None))
    weights, history, details = run_ranks(
        _fit_rank, job, trainer.devices, device.type, context.progress
    )
    with seeded(context.seed):
        network = build()
    network.load_state_dict(weights)
    return NetworkFit(network.eval(), history, details)


def _tensors(x: Values, y: Values) -> Batch:
    if len(x) != len(y) or not len(x):
        raise InputError(f"A fit needs a target for each trial, not {len(y)} for {len(x)} trials.")
    targets = torch.as_tensor(y)
    targets = targets.float() if targets.is_floating_point() else targets.long()
    return torch.as_tensor(x, dtype=torch.float32), targets


def _fit_rank(job: _Job[Any], device: torch.device, progress: Any) -> tuple[Any, Any, Any]:
    context = dataclasses.replace(job.context, progress=progress)
    fit = _fit(dataclasses.replace(job, context=context), device)
    # Weights, not the network: one with parametrised layers cannot be pickled.
    return fit.network.state_dict(), fit.history, fit.details


def _fit(job: _Job[Network], device: torch.device) -> NetworkFit[Network]:
    with seeded(job.context.seed, device), quiet_lightning(), torch.enable_grad():
        network = job.build().train()
        module, batches = _module(job, network, device)
        callbacks: list[pl.Callback] = []
        threads, resume_from = job.trainer.threads, None
        if isinstance(module, RestartsModule):
            # fit_restarts keeps its own checkpoints, and each of its threads fits whole restarts.
            module.checkpoint_seconds, threads = job.trainer.checkpoint_seconds, None
        elif job.context.checkpoints is not None:
            path = _checkpoint_path(job, network, job.context.checkpoints)
            callbacks.append(saver := TimedCheckpoint(path, job.trainer.checkpoint_seconds))
            resume_from = saver.resume_from()
        with torch_threads(threads):
            _trainer(job, device, callbacks).fit(
                module, batches, ckpt_path=resume_from, weights_only=True
            )
    for held in (batches, module.validation, getattr(module, "batches", None)):
        if isinstance(held, Batches):
            held.release()
    network.zero_grad()
    return NetworkFit(network.cpu().eval(), module.curve.history, module.details)


def _module(job: _Job[Any], network: nn.Module, device: torch.device) -> tuple[NetworkModule, Any]:
    """Return the Lightning module, and the batches that its ``training_step`` is handed."""
    x, y = (resident(values, device) for values in job.train)
    module = module_for(network, job.optimizer, context=job.context)
    batches, size = Batches(x, y, len(x)), len(x)
    if isinstance(job.optimizer, AdamW):
        size = job.optimizer.batch_size
        batches = Batches(x, y, size, shuffle=True, seed=job.context.seed)
        if job.trainer.devices == 1 and job.trainer.precision == "32-true":
            module = WholeEpochModule(
                network, job.optimizer, batches, job.trainer.checkpoint_seconds
            )
            batches = Batches(torch.zeros(1), torch.zeros(1))
    if isinstance(module, SecondOrderModule):
        module.steps_per_epoch = _SECOND_ORDER_STEPS_PER_EPOCH
    if job.validation is not None:
        held_x, held_y = (resident(values, device) for values in job.validation)
        module.validation = Batches(held_x, held_y, size)
    module.on_progress, module.logs_metrics = job.context.progress, False
    module.seed = job.context.seed
    return module, batches


def _checkpoint_path(job: _Job[Any], network: nn.Module, folder: Path) -> Path:
    """Name the file by what is being fitted, so that no other fit ever continues from it."""
    tensors = [*job.train, *(job.validation or ()), *network.parameters()]
    sums = [zlib.crc32(x.detach().cpu().contiguous().numpy().data) for x in tensors]
    settings = [job.optimizer.identity(), job.trainer.identity(), job.context.seed, repr(network)]
    return folder / f"network-{digest([sums, settings])[:12]}.ckpt"


class _OwnProcesses(LightningEnvironment):
    """This machine alone, whatever Slurm's variables say, with processes that already exist."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._local_rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._local_rank

    def node_rank(self) -> int:
        return 0


def _trainer(job: _Job[Any], device: torch.device, callbacks: list[pl.Callback]) -> pl.Trainer:
    settings = job.trainer
    several = settings.devices > 1
    precision: Any = settings.precision
    trainer = pl.Trainer(
        accelerator=device.type,
        devices=settings.devices,
        strategy=DDPStrategy(find_unused_parameters=True) if several else "auto",
        precision=precision,
        plugins=[
            _OwnProcesses(torch.distributed.get_rank() if several else 0),
            AtomicCheckpointIO(),
        ],
        # The other optimizers stop by themselves, after their own number of steps.
        max_epochs=job.optimizer.epochs if isinstance(job.optimizer, AdamW) else -1,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=any(isinstance(each, TimedCheckpoint) for each in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
    )
    # The launcher owns signals. Lightning would answer Slurm's SIGTERM by exiting as if the job
    # had succeeded, before it is requeued, and has no public switch for that.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer
