"""From the ``trainer.`` keys to Lightning's ``Trainer``."""

import inspect
import signal
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy

from bistable_dl.errors import InputError, suggestion
from bistable_dl.models.checked_backward import Vigil
from bistable_dl.training.lightning.batches import rank_and_world
from bistable_dl.training.lightning.checkpoints import AtomicCheckpointIO
from bistable_dl.training.parts import Callback
from bistable_dl.training.settings import TrainerSettings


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


class _LaunchersSignals(pl.Callback):
    """Gives SIGTERM back to the launcher as soon as Lightning has taken it.

    Lightning would answer Slurm's by exiting as if the job had succeeded, before it is requeued.
    """

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if threading.current_thread() is threading.main_thread() and self.handler is not None:
            signal.signal(signal.SIGTERM, self.handler)
            if trainer.received_sigterm:
                signal.raise_signal(signal.SIGTERM)

    on_sanity_check_start = on_train_start


def make_callback(part: Callback, **offered: Any) -> pl.Callback:
    callback = part.code.call(part.options, **offered)
    if not isinstance(callback, pl.Callback):
        raise InputError(
            f"callbacks: {part.code} gives a {type(callback).__name__}, which does not derive "
            f"from pytorch_lightning.Callback.{part.code.where()}"
        )
    return callback


def check_arguments(arguments: Mapping[str, Any]) -> None:
    """Refuse a key that Lightning's ``Trainer`` lacks."""
    known = inspect.signature(pl.Trainer).parameters
    for key in arguments:
        if key not in known:
            raise InputError(
                f"trainer.{key} is not an argument of Lightning's Trainer.{suggestion(key, known)}"
            )


def make_trainer(
    settings: TrainerSettings,
    device: torch.device,
    callbacks: Sequence[pl.Callback],
    checkpoint: Path | None,
    arguments: Mapping[str, Any],
) -> pl.Trainer:
    """Return a quiet trainer that writes no file but ``checkpoint``, unless it is told to."""
    check_arguments(arguments)
    several = settings.devices > 1
    plugins = arguments.get("plugins") or []
    if not several and arguments.get("strategy", "auto") != "auto":
        raise InputError("trainer.strategy is for a fit on several devices. Set trainer.devices.")
    quiet = {
        "accelerator": device.type,
        "devices": settings.devices,
        "precision": settings.precision,
        "strategy": DDPStrategy(find_unused_parameters=True) if several else "auto",
        "callbacks": [_LaunchersSignals(), *callbacks],
        "use_distributed_sampler": False,
    }
    if not arguments.get("barebones"):
        shown = {
            "enable_checkpointing": pl.callbacks.Checkpoint,
            "enable_progress_bar": pl.callbacks.ProgressBar,
            "enable_model_summary": pl.callbacks.ModelSummary,
        }
        quiet |= {key: any(isinstance(c, kind) for c in callbacks) for key, kind in shown.items()}
    own = [_OwnProcesses(rank_and_world()[0] if several else 0), AtomicCheckpointIO(checkpoint)]
    own += plugins if isinstance(plugins, list) else [plugins]
    try:
        return pl.Trainer(**{**quiet, "num_sanity_val_steps": 0, **arguments, "plugins": own})
    except (TypeError, ValueError) as error:
        raise InputError(f"Lightning's Trainer refuses its arguments: {error}") from error


class CheckGradients(pl.Callback):
    """Puts the backward passes that Lightning runs under a ``Vigil``."""

    def __init__(self) -> None:
        self._vigil, self._inside = Vigil(), ExitStack()

    def on_before_backward(self, *_: Any) -> None:
        self._inside.enter_context(self._vigil.backward())

    def on_after_backward(self, *_: Any) -> None:
        self._inside.close()

    def on_exception(self, *_: Any) -> None:
        self._inside.close()
