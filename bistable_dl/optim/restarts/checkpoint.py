"""Finished restarts on disk, so that a killed fit continues."""

import hashlib
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from bistable_dl._cache.atomic import atomic_path
from bistable_dl._cache.hashing import digest
from bistable_dl.optim.restarts.outcome import Finished, Problem

_VERSION = 4
"""Raise this whenever the same settings would lead to other weights."""


class Checkpoints:
    """A file for each group of finished restarts, named after all that decided their weights.

    Files of other fits in the same folder are therefore ignored, and two processes that run one
    fit write the same values.
    """

    def __init__(self, folder: Path, problem: Problem, settings: Any, seconds: float) -> None:
        content = hashlib.sha256()
        tensors = [*problem.train, *(problem.validation or ())]
        for tensor in tensors:
            for part in tensor.split(256):
                content.update(part.cpu().contiguous().numpy().data)
        shapes = [tuple(tensor.shape) for tensor in tensors]
        key = [_VERSION, problem.sizes, problem.options, settings, shapes, content.hexdigest()]
        self._folder, self._stem = folder, f"restarts-{digest(key)[:16]}"
        self._seconds, self._saved_at = seconds, time.monotonic()
        self._waiting: list[Finished] = []

    def read(self) -> Iterator[Finished]:
        """Yield what earlier runs finished. What cannot be read is simply fitted again."""
        for path in sorted(self._folder.glob(f"{self._stem}-*.safetensors")):
            try:
                yield Finished(**safetensors.torch.load(path.read_bytes()))
            except (OSError, TypeError, safetensors.SafetensorError):
                continue

    def add(self, finished: Finished) -> None:
        """Save these restarts, or hold them back if the last save was only just now."""
        self._waiting.append(finished)
        if time.monotonic() - self._saved_at >= self._seconds:
            self.flush()

    def flush(self) -> None:
        """Save all that was held back."""
        if not self._waiting:
            return
        batch = Finished._make(torch.cat(parts) for parts in zip(*self._waiting, strict=True))
        path = self._folder / f"{self._stem}-{int(batch.restart[0]):06d}.safetensors"
        try:
            with atomic_path(path) as temporary:
                temporary.write_bytes(safetensors.torch.save(batch._asdict()))
            self._waiting = []
        except OSError as error:
            warnings.warn(f"The fit goes on without a checkpoint: {error}", stacklevel=2)
        self._saved_at = time.monotonic()
