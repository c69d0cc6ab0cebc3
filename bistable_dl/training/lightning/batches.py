"""Batches cut from one tensor, in place of trials collated one at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, Self

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.utils.data import DistributedSampler, SequentialSampler

from bistable_dl._cache.hashing import derive_seed
from bistable_dl.errors import InputError, check_number
from bistable_dl.training.lightning.examples import Batch, Examples
from bistable_dl.training.lightning.isolation import seeded

Transform = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]
"""Maps ``(x, y, seed)`` of a training batch to another ``(x, y)``."""


def rank_and_world() -> tuple[int, int]:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank(), torch.distributed.get_world_size()
    return 0, 1


def moved(batch: Any, device: torch.device) -> Any:
    """Put a batch on a device. To CUDA it goes from pinned memory, and the host does not wait."""

    def move(x: Tensor) -> Tensor:
        if device.type == "cuda" and x.is_cpu:
            return x.pin_memory().to(device, non_blocking=True)
        return x.to(device)

    return batch if device.type == "cpu" else apply_to_collection(batch, Tensor, move)


class _ByEpoch:
    """An iterable whose order follows from the epoch, so that it is right after a resume."""

    batch_sampler = None
    """Lightning reads this of anything that has a ``sampler``."""
    epoch = 0
    repeats = False
    """Every epoch is the first again, as ``overfit_batches`` needs."""

    @property
    def sampler(self) -> Any:
        """Lightning calls its ``set_epoch``, and overfits only on a sequential one."""
        return SequentialSampler(()) if self.repeats else self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def _next_epoch(self) -> int:
        self.epoch += 1
        return 0 if self.repeats else self.epoch - 1


class Batches(_ByEpoch):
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
        self.dataset = Examples(x, y)
        self.rows = None if rows is None else np.asarray(rows, dtype=np.int64)
        self.batch_size, self.shuffle, self.seed = batch_size, shuffle, seed
        self.repeats = not shuffle

    @classmethod
    def of(cls, examples: Examples, batch_size: int, shuffle: bool = False, seed: int = 0) -> Self:
        batches = cls(np.empty(0), np.empty(0), batch_size, shuffle=shuffle, seed=seed)
        batches.dataset = examples
        return batches

    @property
    def n_trials(self) -> int:
        return len(self.dataset if self.rows is None else self.rows)

    def __len__(self) -> int:
        return math.ceil(self.n_trials / self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        order, rank, world = self.rows, 0, 1
        n_trials, count = self.n_trials, len(self)
        if self.shuffle:
            generator = np.random.default_rng([self.seed, self._next_epoch()])
            order = generator.permutation(n_trials if order is None else order)
            rank, world = rank_and_world()
        if count and n_trials // count < world:
            raise InputError(
                f"Batches of {n_trials // count} trials cannot be shared among {world} "
                "devices. Use larger batches or fewer devices."
            )
        for number in range(count):
            start, stop = (n_trials * edge // count for edge in (number, number + 1))
            yield self.dataset.take(
                slice(start, stop) if order is None else order[start + rank : stop : world]
            )


class TrainingBatches(_ByEpoch):
    """Any loader's batches: seeded by the epoch, shared among devices, moved and augmented."""

    def __init__(
        self, loader: Iterable[Any], seed: int, device: torch.device, augment: Transform | None
    ) -> None:
        self.loader, self.seed, self.device, self.augment = loader, seed, device, augment

    @property
    def dataset(self) -> Any:
        return getattr(self.loader, "dataset", None)

    def __len__(self) -> int:
        return len(self.loader)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Any]:
        epoch = self._next_epoch()
        samplers = [getattr(self.loader, name, None) for name in ("sampler", "batch_sampler")]
        samplers.append(getattr(samplers[1], "sampler", None))
        for sampler in samplers:
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(epoch)  # type: ignore[union-attr]
        batches = iter(self.loader) if isinstance(self.loader, Batches) else self._drawn(epoch)
        first_seed = derive_seed(self.seed, "augment", epoch, rank_and_world()[0])
        for number, batch in enumerate(batches):
            batch = moved(batch, self.device)
            if self.augment is not None:
                batch = (*self.augment(batch[0], batch[1], first_seed + number), *batch[2:])
            yield batch

    def _drawn(self, epoch: int) -> Iterator[Any]:
        # torch's samplers draw for the whole epoch at its first batch, alike on every device.
        with seeded(derive_seed(self.seed, "loader", epoch)):
            rest = iter(self.loader)
            first = list(islice(rest, 1))
        rank, world = rank_and_world()
        if world == 1 or isinstance(getattr(self.loader, "sampler", None), DistributedSampler):
            return chain(first, rest)

        def share(x: Tensor) -> Tensor:
            return x[rank::world] if x.ndim and len(x) >= world else x

        return (apply_to_collection(batch, Tensor, share) for batch in chain(first, rest))
