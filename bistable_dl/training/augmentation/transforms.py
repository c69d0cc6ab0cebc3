"""The augmentations, as functions of a batch ``x`` (trials, channels, times) and its classes ``y``.

All chance comes from the generator that they are given, so a resumed fit draws the same again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

Batch = tuple[Tensor, Tensor]
Transform = Callable[[Tensor, Tensor, Generator, float], Batch]
"""Takes ``x``, ``y``, a generator and the batch's sampling rate."""

_TRIALS_A_PASS = 64


def _beside(x: Tensor, values: ArrayLike, dtype: torch.dtype | None = None) -> Tensor:
    return torch.as_tensor(np.asarray(values), dtype=dtype, device=x.device)


def mirror(
    channels: ArrayLike,
    signs: ArrayLike,
    classes: ArrayLike,
    x: Tensor,
    y: Tensor,
    rng: Generator,
    sfreq: float,
) -> Batch:
    mirrored = x.index_select(1, _beside(x, channels)) * _beside(x, signs, x.dtype)[:, None]
    return mirrored, _beside(y, classes)[y]


def shift(seconds: float, x: Tensor, y: Tensor, rng: Generator, sfreq: float) -> Batch:
    last = x.shape[2] - 1
    most = min(max(1, round(seconds * sfreq)), last)
    samples = np.abs(np.arange(last + 1) + rng.integers(-most, most + 1, (len(x), 1, 1)))
    return x.gather(2, _beside(x, last - np.abs(last - samples)).expand_as(x)), y


def add_noise(scale: float, x: Tensor, y: Tensor, rng: Generator, sfreq: float) -> Batch:
    generator = torch.Generator(x.device).manual_seed(int(rng.integers(2**31)))
    noise = torch.randn(x.shape, generator=generator, device=x.device, dtype=x.dtype)
    return x + scale * x.std(2, keepdim=True, correction=0) * noise, y


def drop_channels(share: float, x: Tensor, y: Tensor, rng: Generator, sfreq: float) -> Batch:
    return x * _beside(x, rng.random((*x.shape[:2], 1)) >= share, x.dtype), y


def recombine(segments: int, x: Tensor, y: Tensor, rng: Generator, sfreq: float) -> Batch:
    # The donor is the trial of the same class with the highest draw.
    draws = _beside(x, 1 + rng.random((segments, len(x), len(x))), torch.float32)
    donors = (draws * (y[:, None] == y)).argmax(2)
    parts = x.tensor_split(segments, dim=2)
    return torch.cat([part[rows] for part, rows in zip(parts, donors, strict=True)], 2), y


def mix(alpha: float, x: Tensor, y: Tensor, rng: Generator, sfreq: float) -> Batch:
    # Keeping the trial's own label with a weight from Beta(alpha + 1, alpha) has the expected
    # loss of blending both labels with one from Beta(alpha, alpha), and suits every loss.
    weight = _beside(x, rng.beta(alpha + 1, alpha, (len(x), 1, 1)), x.dtype)
    return torch.lerp(x[_beside(x, rng.permutation(len(x)))], x, weight), y


@dataclass(frozen=True)
class BatchTransform:
    """Applies each of ``steps`` to a share of a batch's trials, which last ``seconds``.

    Channels after the first ``n_chans`` are not signals but a model's own inputs, and are kept.
    """

    steps: Sequence[tuple[float, Transform]]
    n_chans: int
    seconds: float

    @torch.no_grad()
    def __call__(self, x: Tensor, y: Tensor, seed: int) -> Batch:
        rng, signals = np.random.default_rng(seed), x[:, : self.n_chans]
        for probability, transform in self.steps:
            chosen = _beside(x, rng.random(len(x)) < probability)
            changed, classes = transform(signals, y, rng, x.shape[2] / self.seconds)
            signals = torch.where(chosen[:, None, None], changed, signals)
            y = torch.where(chosen, classes, y)
        if x.shape[1] > self.n_chans:
            signals = torch.cat([signals, x[:, self.n_chans :]], 1)
        return signals, y

    def changed(
        self, data: NDArray[np.float32], y: NDArray[np.int64], seed: int
    ) -> tuple[NDArray[Any], ...]:
        """Make one pass in random batches; return the changed trials' rows, signals and classes."""
        rng, parts = np.random.default_rng(seed), []
        for rows in np.array_split(rng.permutation(len(y)), -(-len(y) // _TRIALS_A_PASS)):
            before = torch.tensor(data[rows]), torch.tensor(y[rows])
            x, classes = self(*before, int(rng.integers(2**31)))
            differs = (x != before[0]).flatten(1).any(1) | (classes != before[1])
            parts.append((rows[differs.numpy()], x[differs].numpy(), classes[differs].numpy()))
        return tuple(np.concatenate(column) for column in zip(*parts, strict=True))
