"""Lightning checkpoints from which a killed fit continues to the very same weights."""

import io
import pickle
import time
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from bistable_dl._cache.atomic import atomic_path

_COUNTERS = (
    "epoch_loop.batch_progress",
    "epoch_loop.automatic_optimization.optim_progress",
    "epoch_loop.manual_optimization.optim_step_progress",
)


class AtomicCheckpointIO(TorchCheckpointIO):
    """A kill or a full disk leaves the previous checkpoint as it was.

    The fit goes on without a checkpoint that cannot be written, since there may be room for its
    result by the time that it ends.
    """

    def __init__(self, own: Path | None) -> None:
        super().__init__()
        self.own = own

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if Path(path) != self.own:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        # They may be any objects, and only tensors and plain values are read back.
        checkpoint.pop(pl.LightningModule.CHECKPOINT_HYPER_PARAMS_KEY, None)
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with suppress(OSError), atomic_path(Path(path)) as temporary:
            temporary.write_bytes(content.getbuffer())


class TimedCheckpoint(pl.Callback):
    """Saves between two epochs, once ``seconds`` have passed since the last save.

    Lightning's own checkpoints are taken before an epoch's end is complete, and their resume
    skips or repeats hooks and steps of schedulers. So this one is taken as the next epoch starts,
    ahead of any other callback, and only the counts of epochs and steps are restored of its loops.
    """

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self.saved_at = time.monotonic()
        self._first_epoch = 0

    def resume_from(self) -> Path | None:
        """Return the checkpoint if it can be read. Starting afresh gives the same weights."""
        try:
            torch.load(self.path, map_location="cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            return None
        return self.path

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        due = time.monotonic() - self.saved_at >= self.seconds
        if trainer.current_epoch > self._first_epoch and trainer.strategy.broadcast(due):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at = time.monotonic()

    def on_load_checkpoint(
        self, trainer: pl.Trainer, module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        saved, loop = checkpoint.pop("loops")["fit_loop"], trainer.fit_loop
        for name in _COUNTERS:
            attrgetter(name)(loop).load_state_dict(saved[name])
        self._first_epoch = checkpoint["epoch"]
        counts = dict.fromkeys(("ready", "started", "processed", "completed"), self._first_epoch)
        loop.epoch_progress.load_state_dict({"total": counts, "current": counts})
