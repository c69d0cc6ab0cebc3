"""From the ``optimizer.`` and ``scheduler.`` keys to what ``configure_optimizers`` returns."""

import math
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from torch import nn

from bistable_dl.errors import InputError
from bistable_dl.training.parts import Scheduler
from bistable_dl.training.settings import FirstOrder, TorchOptimizer


def trainable(module: nn.Module) -> list[nn.Parameter]:
    if not (parameters := [each for each in module.parameters() if each.requires_grad]):
        raise InputError("The network has no weights to train. Check model.freeze.")
    return parameters


def configure(
    module: pl.LightningModule, settings: FirstOrder, scheduler: Scheduler | None, steps: int = 0
) -> Any:
    """Return the optimizer and its scheduler, for ``steps`` steps or as many as the trainer's."""
    optimizer, trainer = _optimizer(trainable(module), settings), module.trainer
    if scheduler is None and settings.schedule == "constant":
        return optimizer
    epochs = max(trainer.max_epochs or 0, 0) or settings.epochs
    steps = steps or _steps(trainer, epochs)
    if scheduler is None:
        cosine = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(_cosine, steps))
        return [optimizer], [{"scheduler": cosine, "interval": "step"}]
    length = steps if scheduler.interval == "step" else epochs
    offered = {"total_steps": length, "T_max": length, "max_lr": settings.lr}
    with scheduler.code.blamed(always=True):
        arguments = scheduler.code.arguments(scheduler.options, offered, complete=False)
        made = scheduler.code.load()(optimizer, **arguments)
    watched = {"monitor": scheduler.monitor} if scheduler.monitor else {}
    return [optimizer], [{"scheduler": made, "interval": scheduler.interval, **watched}]


def _steps(trainer: pl.Trainer, epochs: int) -> int:
    steps = trainer.estimated_stepping_batches
    if trainer.max_epochs == trainer.max_steps == -1:
        trainer.fit_loop.setup_data()
        steps = epochs * trainer.num_training_batches / trainer.accumulate_grad_batches
    if not 0 < steps < math.inf:
        raise InputError(
            "A schedule needs the number of steps, and the training loader has no length. Set "
            "optimizer.schedule=constant or +trainer.max_steps."
        )
    return math.ceil(steps)


def _cosine(steps: int, step: int) -> float:
    return (1 + math.cos(math.pi * min(step / steps, 1))) / 2


def _optimizer(parameters: list[nn.Parameter], settings: FirstOrder) -> torch.optim.Optimizer:
    if not isinstance(settings, TorchOptimizer):
        return torch.optim.AdamW(
            parameters,
            lr=settings.lr,
            weight_decay=settings.weight_decay,
            # One kernel for all tensors; on small networks the plain update is a tenth of a step.
            fused=all(parameter.is_floating_point() for parameter in parameters),
        )
    # A decay that was asked for must be taken. One of zero replaces the class's own default.
    options = {"weight_decay": settings.weight_decay} if settings.weight_decay else {}
    options |= {"lr": settings.lr, **(settings.options or {})}
    with settings.code.blamed(always=True):
        arguments = settings.code.arguments(options, {"weight_decay": 0.0}, complete=False)
        optimizer = settings.code.load()(parameters, **arguments)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise InputError(
            f"optimizer={settings.code} gives a {type(optimizer).__name__}, not a torch optimizer."
        )
    return optimizer
