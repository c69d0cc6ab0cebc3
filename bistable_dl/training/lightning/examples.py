"""Trials as a network takes them, in memory or read from the cache a batch at a time."""

import math
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset

from bistable_dl._cache.arrays import default_cache
from bistable_dl.errors import InputError
from bistable_dl.models.inputs import Inputs
from bistable_dl.training.lightning.devices import resident
from bistable_dl.trials import Trials

Batch = tuple[Any, ...]
"""``(x, y)``, or ``(x, y, columns)`` where ``columns`` maps names to tensors."""
Rows = slice | NDArray[np.int64]

MOST_BYTES_IN_MEMORY = 256 * 2**20
"""Scaled signals up to this size are kept; larger ones are scaled again for each batch."""
_CHUNK_VALUES = 2_000_000


def chunks(trials: Trials) -> Iterator[Tensor]:
    """Yield the signals a few megabytes at a time, so a selection is never copied whole."""
    size = max(1, _CHUNK_VALUES // (trials.n_chans * trials.n_times))
    for start in range(0, len(trials), size):
        yield torch.from_numpy(trials.read(slice(start, start + size)))


class Signals:
    """Stands for ``inputs(trials.data)``, of which only the rows asked for are computed."""

    def __init__(self, trials: Trials, inputs: Inputs | None = None) -> None:
        self.trials, self.inputs = trials, inputs
        each = inputs.output_shape(trials.n_times) if inputs else (trials.n_chans, trials.n_times)
        self.shape = (len(trials), *each)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Rows) -> Tensor:
        x = torch.from_numpy(self.trials.read(rows))
        return x if self.inputs is None else self.inputs(x, overwrite=True)

    def into(self, x: Tensor) -> Tensor:
        size = max(1, _CHUNK_VALUES // (self.trials.n_chans * self.trials.n_times))
        for start in range(0, len(self), size):
            x[start : start + size] = self[start : start + size]
        return x

    def loaded(self, device: torch.device, whole: bool) -> "Tensor | Signals":
        """Return all rows as a tensor if there is room. With ``whole``, a file makes room."""
        size = 4 * math.prod(self.shape)
        if device.type == "cuda" and 3 * size <= torch.cuda.mem_get_info(device)[0]:
            return self.into(torch.empty(self.shape, device=device))
        if size <= MOST_BYTES_IN_MEMORY:
            return resident(self.into(torch.empty(self.shape)), device)
        if not whole:
            return self
        # Beside the cache, since /tmp is often memory. The file goes when its mapping does.
        (folder := default_cache()).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            for start in range(0, len(self), 64):
                file.write(self[start : start + 64].contiguous().numpy().data)
            file.flush()
            return torch.from_numpy(np.memmap(file, np.float32, "c", shape=self.shape))


class Examples(Dataset[Batch]):
    """A torch data set of ``(x, y)``, or with columns of the trial table ``(x, y, columns)``.

    ``trials`` are those that it was made from, if any, in the same order.
    """

    def __init__(
        self,
        x: Tensor | NDArray[Any] | Signals,
        y: Tensor | NDArray[Any],
        columns: Mapping[str, Tensor] | None = None,
        trials: Trials | None = None,
    ) -> None:
        if len(x) != len(y):
            raise InputError(f"There are {len(x)} trials but {len(y)} targets.")
        self.x, self.y, self.columns, self.trials = x, y, dict(columns or {}), trials

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: int) -> Batch:
        x, y, *columns = self.take(np.array([range(len(self))[index]]))
        return x[0], y[0], *({name: v[0] for name, v in each.items()} for each in columns)

    def take(self, rows: Rows) -> Batch:
        """Return some rows as one batch."""
        batch = _take(self.x, rows), _take(self.y, rows)
        if not self.columns:
            return batch
        return *batch, {name: _take(values, rows) for name, values in self.columns.items()}

    def loaded(self, device: torch.device, whole: bool = False) -> "Examples":
        """Return the same examples, as near to the device as there is room for."""
        if isinstance(self.x, Signals):
            x = self.x.loaded(device, whole)
        else:
            x = resident(torch.as_tensor(self.x), device)
        place = x.device if isinstance(x, Tensor) else "cpu"
        columns = {name: values.to(place) for name, values in self.columns.items()}
        return Examples(x, torch.as_tensor(self.y).to(place), columns, self.trials)

    def checksums(self) -> list[int]:
        """Tell these examples from others. Of trials, 64 stand for all, to spare a reading."""
        step = -(-len(self) // 64) if isinstance(self.x, Signals) else 1
        parts = [_take(self.x, slice(None, None, step)), _take(self.y, slice(None))]
        return [checksum(values) for values in (*parts, *self.columns.values())]

    def release(self) -> None:
        """Let go of the data, which Lightning's reference cycles would keep until a collection."""
        self.x = self.y = torch.empty(0)
        self.columns, self.trials = {}, None


def checksum(values: Tensor) -> int:
    return zlib.crc32(values.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)


def _take(values: Tensor | NDArray[Any] | Signals, rows: Rows) -> Tensor:
    if isinstance(values, np.ndarray):
        return torch.from_numpy(np.require(values[rows], requirements=["C", "W", "E"]))
    if isinstance(values, Signals) or isinstance(rows, slice):
        return values[rows]
    index = torch.from_numpy(rows)
    if values.is_cuda:
        index = index.pin_memory()
    return values.index_select(0, index.to(values.device, non_blocking=values.is_cuda))
