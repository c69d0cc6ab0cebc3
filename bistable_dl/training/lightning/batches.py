"""Batches cut from one tensor, in place of trials collated one at a time."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from bistable_dl.errors import InputError, check_number

Batch = tuple[Tensor, Tensor]


class Batches:
    """Yields ``(x, y)``, and stands wherever Lightning takes a ``DataLoader``.

    Batches hold at most ``batch_size`` trials and differ in size by at most one, so batch
    normalisation never meets a last batch of a single trial.

    Parameters
    ----------
    x, y
        Tensors on any device, or arrays. A memory-mapped array is read a batch at a time.
    rows
        Use these rows of ``x`` and ``y`` only.
    shuffle
        The order depends on ``seed`` and the epoch alone. Under ``torch.distributed`` each process
        takes its share of every shuffled batch. Unshuffled batches are never shared out or padded.
    """

    batch_sampler = None
    """Lightning reads this of anything that has a ``sampler``."""

    def __init__(
        self,
        x: Tensor | NDArray[Any],
        y: Tensor | NDArray[Any],
        batch_size: int = 32,
        *,
        rows: ArrayLike | None = None,
        shuffle: bool = False,
        seed: int = 0,
    ) -> None:
        check_number("batch_size", batch_size, at_least=1, integer=True)
        if len(x) != len(y):
            raise InputError(f"There are {len(x)} trials but {len(y)} targets.")
        self.x, self.y = x, y
        self.rows = None if rows is None else np.asarray(rows, dtype=np.int64)
        self.n_trials = len(x if self.rows is None else self.rows)
        self.batch_size, self.shuffle, self.seed = batch_size, shuffle, seed
        self.epoch = 0

    @property
    def sampler(self) -> Self:
        """Lightning calls ``sampler.set_epoch``, which keeps the order right after a resume."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def release(self) -> None:
        """Let go of the data, which Lightning's reference cycles would keep until a collection."""
        self.x = self.y = torch.empty(0)
        self.rows, self.n_trials = None, 0

    def __len__(self) -> int:
        return math.ceil(self.n_trials / self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        order, rank, world = self.rows, 0, 1
        if self.shuffle:
            generator = np.random.default_rng([self.seed, self.epoch])
            order = generator.permutation(self.n_trials if order is None else order)
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                rank, world = torch.distributed.get_rank(), torch.distributed.get_world_size()
        self.epoch += 1
        count = len(self)
        if count and self.n_trials // count < world:
            raise InputError(
                f"Batches of {self.n_trials // count} trials cannot be shared among {world} "
                "devices. Use larger batches or fewer devices."
            )
        for number in range(count):
            start, stop = (self.n_trials * edge // count for edge in (number, number + 1))
            rows = slice(start, stop) if order is None else order[start + rank : stop : world]
            yield _take(self.x, rows), _take(self.y, rows)


def _take(values: Tensor | NDArray[Any], rows: slice | NDArray[np.int64]) -> Tensor:
    if isinstance(values, np.ndarray):
        return torch.from_numpy(np.require(values[rows], requirements=["C", "W", "E"]))
    if isinstance(rows, slice):
        return values[rows]
    return values.index_select(0, torch.from_numpy(rows).to(values.device))
