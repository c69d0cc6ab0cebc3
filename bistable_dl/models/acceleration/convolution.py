"""Convolutions in time, each by the cheapest means at hand. The arithmetic alone decides."""

import functools
import math

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.kernels.dense import convolve_by_torch, convolve_rows
from bistable_dl.models.acceleration.kernels.filters import filter_by_torch, filter_rows

_MOST_PRODUCTS = 80_000_000
_BLOCKS = 16, 32, 48, 64, 96, 128, 192, 256


def most_products(n_out: int, n_in: int) -> int:
    """Beyond so many, torch's rearranging is repaid by its wider tiles and its threads.

    That comes far sooner for a group with enough channels to fill those tiles.
    """
    wide = min(n_out, n_in) >= 16 and n_out * n_in >= 768
    return _MOST_PRODUCTS // 10 if wide else _MOST_PRODUCTS


def filter_planes(x: Tensor, taps: Tensor, shift: Tensor, padding: tuple[int, int]) -> Tensor:
    return (filter_rows if take(x) else filter_by_torch)(x, taps, shift, padding)


def mix(weight: Tensor, x: Tensor) -> Tensor:
    """Weigh the channels of ``(batch, channels, times)`` into ``(batch, outputs, 1, times)``."""
    (batch, n_chans, n_times), n_out = x.shape, weight.shape[0]
    if take(x) and n_out * x.numel() <= 4 * _MOST_PRODUCTS:
        return convolve_rows(
            x, weight.reshape(n_out, n_chans), None, shape=(batch, n_out, 1, n_times)
        )
    # ``weight @ x`` would transpose a copy of the whole batch first.
    return torch.bmm(weight.reshape(1, n_out, n_chans).expand(batch, -1, -1), x)[:, :, None]


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int]) -> Tensor:
    """``conv1d`` in one group."""
    out_length = x.shape[2] + sum(padding) - weight.shape[2] + 1
    if x.is_cpu and (block := best_block(len(x), *weight.shape, 1, out_length)):
        return convolve_in_blocks(x, weight, bias, padding, 1, block)
    small = take(x) and len(x) * out_length * weight.numel() <= most_products(*weight.shape[:2])
    return (convolve_rows if small else convolve_by_torch)(x, weight, bias, padding)


@functools.lru_cache(maxsize=1024)
def best_block(batch: int, n_out: int, n_in: int, n_taps: int, step: int, out_length: int) -> int:
    """The block with which ``convolve_in_blocks`` needs under half the products, or else 0."""
    span = (n_taps - 1) * step

    def products(block: int) -> float:
        hop = block - span
        # Each value that is moved or transformed costs some twenty products besides.
        each = block * (n_in * (block + 40) + 2 * n_in * n_out + n_out * (hop + 40))
        fixed = 2 * block * n_in * n_out * (n_taps + 40) + 10_000_000
        return batch * math.ceil(out_length / hop) * each + fixed

    block = min((n for n in _BLOCKS if n > span), key=products, default=0)
    return (
        block if block and 2 * products(block) < batch * out_length * n_out * n_in * n_taps else 0
    )


def convolve_in_blocks(
    x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int], step: int, block: int
) -> Tensor:
    """``conv1d`` in one group by overlap-save: a product of matrices at each frequency.

    The transforms are products of matrices too, which leaves every array in the order that the
    next product needs.
    """
    (batch, n_in, length), (n_out, _, n_taps) = x.shape, weight.shape
    span = (n_taps - 1) * step
    hop, out_length = block - span, length + sum(padding) - span
    count = -(-out_length // hop)
    forward, of_taps, inverse = _transforms(block, n_taps, step, x.dtype)
    padded = functional.pad(x, (padding[0], count * hop + span - length - padding[0]))
    blocks = padded.transpose(0, 1).unfold(2, block, hop).reshape(-1, block)
    spectra = (forward @ blocks.T).view(block // 2, 2 * n_in, -1)
    gains = (of_taps @ weight.reshape(-1, n_taps).T).view(block // 2, 2, 2, n_out, n_in)
    products = gains.transpose(2, 3).reshape(block // 2, 2 * n_out, 2 * n_in) @ spectra
    out = (products.view(block, -1).T @ inverse).view(n_out, batch, -1)
    out = out[:, :, :out_length].transpose(0, 1).contiguous()
    return out if bias is None else out + bias[:, None]


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def _transforms(block: int, n_taps: int, step: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """For a block, for the taps, and back. Frequencies between the usual ones are all complex."""
    times = torch.arange(block, dtype=torch.float64, device="cpu")
    angles = 2 * math.pi / block * (times[: block // 2, None] + 0.5) * times
    cos, sin, span = angles.cos(), angles.sin(), (n_taps - 1) * step
    forward = torch.stack([cos, sin], 1).flatten(0, 1)
    of_taps = torch.stack([cos, sin, -sin, cos], 1).flatten(0, 1)[:, : span + 1 : step]
    inverse = forward[:, : block - span] * (2 / block)
    return tuple(x.to(dtype).contiguous() for x in (forward, of_taps, inverse))
