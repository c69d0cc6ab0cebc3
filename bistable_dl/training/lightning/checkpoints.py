"""Lightning checkpoints from which a killed fit continues to the very same weights."""

import io
import pickle
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from bistable_dl._cache.atomic import atomic_path


class AtomicCheckpointIO(TorchCheckpointIO):
    """A kill or a full disk leaves the previous checkpoint as it was.

    The fit goes on without a checkpoint that cannot be written, since there may be room for its
    result by the time that it ends.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with suppress(OSError), atomic_path(Path(path)) as temporary:
            temporary.write_bytes(content.getbuffer())


class TimedCheckpoint(pl.callbacks.Checkpoint):
    """Saves at the end of an epoch, once ``seconds`` have passed since the last save."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self.saved_at = time.monotonic()

    def resume_from(self) -> Path | None:
        """Return the checkpoint if it can be read. Starting afresh gives the same weights."""
        try:
            torch.load(self.path, map_location="cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            return None
        return self.path

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        due = time.monotonic() - self.saved_at >= self.seconds
        if trainer.strategy.broadcast(due) and not trainer.should_stop:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at = time.monotonic()
