"""Convolutions in time, each by the cheapest means at hand."""

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.kernels.filters import filter_by_torch, filter_rows


def filter_planes(x: Tensor, taps: Tensor, shift: Tensor, padding: tuple[int, int]) -> Tensor:
    return (filter_rows if take(x) else filter_by_torch)(x, taps, shift, padding)


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int]) -> Tensor:
    return torch.conv1d(functional.pad(x, padding), weight, bias)
