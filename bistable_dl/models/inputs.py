"""The step from signals in volts or tesla to what a network takes."""

import math
from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor, nn

_FLAT = 1e-6
"""A channel whose deviation is below this share of the others' holds only rounding noise."""


class Inputs(nn.Module):
    """Averages down to ``bins`` samples, scales, and appends ``cosines`` channels of time.

    Maps ``(batch, n_chans, times)`` to ``(batch, n_chans + cosines, bins or times)``. ``scaling``
    is ``unit_range``, which needs no fitting, or ``global`` or ``channel``, which do.
    """

    center: Tensor
    scale: Tensor

    def __init__(
        self, n_chans: int, scaling: str, bins: int | None = None, cosines: int = 0
    ) -> None:
        super().__init__()
        self.settings = {"n_chans": n_chans, "scaling": scaling, "bins": bins, "cosines": cosines}
        self.n_chans, self.scaling, self.bins, self.cosines = n_chans, scaling, bins, cosines
        self.register_buffer("center", torch.zeros(n_chans, 1))
        self.register_buffer("scale", torch.ones(n_chans, 1))

    def output_shape(self, n_times: int) -> tuple[int, int]:
        return self.n_chans + self.cosines, self.bins or n_times

    def fit(self, chunks: Iterable[Tensor]) -> Self:
        """Learn the channels' means and deviations from the training trials, given in parts."""
        if self.scaling == "unit_range":
            return self
        count, origin = 0, None
        sums = torch.zeros(2, self.n_chans, dtype=torch.float64)
        for chunk in chunks:
            x = self._pooled(chunk)
            # Measured from a value near the mean, so that a large offset costs no precision.
            origin = x[0, :, :1].clone() if origin is None else origin
            x = x - origin
            sums[0] += x.sum(2).double().sum(0)
            # Squares of tesla are near the end of float32's range.
            sums[1] += torch.linalg.vector_norm(x, dim=2, dtype=torch.float64).square().sum(0)
            count += x.shape[0] * x.shape[2]
        if origin is None:
            return self
        mean = sums[0] / count
        variance = (sums[1] / count - mean.square()).clamp_min(0)
        overall = float(variance.mean().sqrt()) or 1.0
        self.center.copy_(origin + mean[:, None])
        self.scale.fill_(overall)
        if self.scaling == "channel":
            deviation = variance.sqrt()
            self.scale[:, 0] = deviation.where(deviation > _FLAT * overall, overall)
        return self

    def _pooled(self, x: Tensor) -> Tensor:
        if self.bins is None:
            return x
        # Apple's GPU cannot pool into bins of unequal length.
        source = x.cpu() if x.device.type == "mps" else x
        return nn.functional.adaptive_avg_pool1d(source, self.bins).to(x.device)

    def forward(self, x: Tensor, overwrite: bool = False) -> Tensor:
        """With ``overwrite``, ``x`` may be changed, which spares a copy."""
        subtract = Tensor.sub_ if overwrite else Tensor.sub
        x = self._pooled(x)
        if self.scaling == "unit_range":
            low = x.amin(2, keepdim=True)
            half = (x.amax(2, keepdim=True) - low) / 2
            varies = half > 0
            x = subtract(x, low).div_(half.where(varies, 1)).sub_(varies.to(x.dtype))
        else:
            x = subtract(x, self.center).div_(self.scale)
        if not self.cosines:
            return x
        # The slowest terms of the discrete cosine transform: half a cycle a trial, one cycle, ...
        time = (torch.arange(x.shape[2], device=x.device) + 0.5) / x.shape[2]
        half_cycles = torch.arange(1, self.cosines + 1, device=x.device)[:, None]
        clock = torch.cos(math.pi * half_cycles * time).to(x.dtype)
        return torch.cat([x, clock.expand(len(x), -1, -1)], dim=1)
