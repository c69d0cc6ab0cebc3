"""Convolutions in time that mix channels. With one tap, that is all they do.

torch's are made for images and large layers: on these sizes most of their time goes on rearranging.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl._jit.simd import LANES, Pointer, at, fma, kernel, load, splat, store
from bistable_dl.models.acceleration.kernels.calling import gradients_by_torch, is_ordinary, run
from bistable_dl.models.acceleration.kernels.vectors import (
    Vector,
    add,
    copy,
    floats,
    put,
    release,
    reserve,
    row_sum,
    totals,
    words,
    zeros,
)

# Samples of a channel whose products are summed before the lanes are, which costs ten of them.
_STRETCH = 512


@kernel
def _outer(a: Any, first: Vector, second: Vector, sums: Any) -> Any:
    """Add the products of four vectors with two others."""
    return (
        fma(a[0], first, sums[0]),
        fma(a[0], second, sums[1]),
        fma(a[1], first, sums[2]),
        fma(a[1], second, sums[3]),
        fma(a[2], first, sums[4]),
        fma(a[2], second, sums[5]),
        fma(a[3], first, sums[6]),
        fma(a[3], second, sums[7]),
    )


@kernel
def _offsets(n_chans: int, n_taps: int, step: int, width: int) -> Any:
    """Where each weight of an output finds its first sample, in rows ``width`` apart."""
    handle, _ = reserve(n_chans * n_taps + 1)
    for i in range(n_chans):
        for k in range(n_taps):
            words(handle)[i * n_taps + k] = i * width + k * step
    return handle, words(handle)


@kernel
def _width(count: int) -> int:
    """Room for a tile more, in an odd number of cache lines, so that rows spread over the cache."""
    return (count // 16 + 2 | 1) * 16


@kernel
def _store_pair(row: Pointer, t: int, length: int, shift: float, a: Vector, b: Vector) -> None:
    put(row, t, length, add(a, splat(shift)))
    if t + LANES < length:
        put(row, t + LANES, length, add(b, splat(shift)))


def _convolve(
    x: int,
    weight: int,
    bias: int,
    out: int,
    transposed: int,
    batch: int,
    groups: int,
    n_in: int,
    n_out: int,
    length: int,
    out_length: int,
    n_taps: int,
    step: int,
    left: int,
) -> None:
    """The channels are counted within a group. A negative ``left`` drops samples.

    ``transposed`` weights are those of the convolution whose input's gradient this computes.
    """
    width, depth = _width(max(out_length + (n_taps - 1) * step, length + left)), n_in * n_taps
    blocks, skipped = (n_out + 3) // 4, max(-left, 0)
    handle, padded = reserve(n_in * width + groups * blocks * (depth + 1) * 4)
    table, offsets = _offsets(n_in, n_taps, step, width)
    # The weights of four outputs lie side by side, and are followed by their biases.
    packed = at(padded, n_in * width)
    for g in range(groups):
        for o in range(n_out):
            target = at(packed, (g * blocks + o // 4) * (depth + 1) * 4 + o % 4)
            target[4 * depth] = floats(bias)[g * n_out + o] if bias else 0.0
            for i in range(n_in):
                pair = (g * n_in + i) * n_out + o if transposed else (g * n_out + o) * n_in + i
                taps = at(floats(weight), pair * n_taps)
                for k in range(n_taps):
                    target[4 * (i * n_taps + k)] = taps[n_taps - 1 - k if transposed else k]
    for plane in range(batch * groups):
        for i in range(n_in if length > skipped else 0):
            row = at(floats(x), (plane * n_in + i) * length + skipped)
            copy(row, at(padded, i * width + left + skipped), length - skipped)
        for t in range(0, out_length, 2 * LANES):
            for block in range(blocks):
                w = at(packed, (plane % groups * blocks + block) * (depth + 1) * 4)
                sums, window = zeros(), at(padded, t)
                for j in range(depth):
                    factors, values = at(w, 4 * j), at(window, offsets[j])
                    four = (
                        splat(factors[0]),
                        splat(factors[1]),
                        splat(factors[2]),
                        splat(factors[3]),
                    )
                    sums = _outer(four, load(values, 0), load(values, LANES), sums)
                row = at(floats(out), (plane * n_out + 4 * block) * out_length)
                shifts, remaining, n = at(w, 4 * depth), n_out - 4 * block, out_length
                _store_pair(row, t, n, shifts[0], sums[0], sums[1])
                if remaining > 1:
                    _store_pair(at(row, n), t, n, shifts[1], sums[2], sums[3])
                if remaining > 2:
                    _store_pair(at(row, 2 * n), t, n, shifts[2], sums[4], sums[5])
                if remaining > 3:
                    _store_pair(at(row, 3 * n), t, n, shifts[3], sums[6], sums[7])
    release(table)
    release(handle)


def _weight_gradients(
    x: int,
    grad: int,
    weight_grad: int,
    bias_grad: int,
    batch: int,
    groups: int,
    n_in: int,
    n_out: int,
    length: int,
    out_length: int,
    n_taps: int,
    step: int,
    left: int,
) -> None:
    # Short trials are laid end to end. The errors are zero between them.
    pitch, depth = out_length + (n_taps - 1) * step, n_in * n_taps
    together = min(max(_STRETCH // pitch, 1), batch)
    width, blocks, pairs = _width(together * pitch), (n_out + 3) // 4, (depth + 1) // 2
    table, offsets = _offsets(n_in, n_taps, step, width)
    for g in range(groups):
        handle, padded = reserve((n_in + 4 * blocks) * width + blocks * pairs * LANES)
        errors = at(padded, n_in * width)
        tiles = at(errors, 4 * blocks * width)
        for first in range(0, batch, together):
            count = min(together, batch - first)
            for b in range(together):
                plane = (first + b) * groups + g
                for i in range(n_in if b < count else 0):
                    row = at(floats(x), (plane * n_in + i) * length)
                    copy(row, at(padded, i * width + b * pitch + left), length)
                for o in range(n_out):
                    target = at(errors, o * width + b * pitch)
                    if b < count:
                        copy(at(floats(grad), (plane * n_out + o) * out_length), target, out_length)
                    for t in range(0 if b < count else out_length):
                        target[t] = 0
            used = (count - 1) * pitch + out_length
            for o in range(n_out if bias_grad else 0):
                floats(bias_grad)[g * n_out + o] += row_sum(at(errors, o * width), used)
            for block in range(blocks):
                for pair in range(pairs):
                    one, other = at(padded, offsets[2 * pair]), at(padded, offsets[2 * pair + 1])
                    sums = zeros()
                    for t in range(0, used, LANES):
                        e = at(errors, 4 * block * width + t)
                        four = load(e, 0), load(e, width), load(e, 2 * width), load(e, 3 * width)
                        sums = _outer(four, load(one, t), load(other, t), sums)
                    tile = at(tiles, (block * pairs + pair) * LANES)
                    store(tile, 0, add(load(tile, 0), totals(sums)))
        for o in range(n_out):
            result = at(floats(weight_grad), (g * n_out + o) * depth)
            for j in range(depth):
                result[j] = tiles[((o >> 2) * pairs + (j >> 1)) * LANES + (o & 3) * 2 + (j & 1)]
        release(handle)
    release(table)


def convolve_by_torch(
    x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int], step: int = 1
) -> Tensor:
    """``convolve_rows`` on any device and in any precision."""
    groups = x.shape[1] // weight.shape[1]
    return torch.conv1d(functional.pad(x, padding), weight, bias, dilation=step, groups=groups)


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, settings: Any) -> Tensor:
        padding, step, shape = ctx.settings = settings
        (batch, n_chans), (n_filters, n_in) = x.shape[:2], weight.shape[:2]
        groups, n_taps = n_chans // n_in, weight.numel() // (n_filters * n_in)
        length = x.numel() // (batch * n_chans)
        lengths = length, length + sum(padding) - (n_taps - 1) * step
        ctx.sizes = batch, groups, n_in, n_filters // groups, *lengths, n_taps, step, padding[0]
        out = x.new_empty(shape or (batch, n_filters, lengths[1]))
        run(_convolve, (x, weight, bias, out), 0, *ctx.sizes)
        ctx.save_for_backward(x, weight, bias)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, _ = saved = ctx.saved_tensors
        if not is_ordinary(grad):

            def plain(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
                kernels = weight.reshape(*weight.shape[:2], -1)
                out = convolve_by_torch(x.flatten(2), kernels, bias, *ctx.settings[:2])
                return out.reshape(grad.shape)

            return gradients_by_torch(ctx, plain, saved, grad)
        batch, groups, n_in, n_out, length, out_length, n_taps, step, left = ctx.sizes
        grad, x_grad, weight_grad, bias_grad = grad.contiguous(), None, None, None
        if ctx.needs_input_grad[0]:
            x_grad, sizes = x.new_empty(x.shape), (batch, groups, n_out, n_in, out_length, length)
            taps = n_taps, step, (n_taps - 1) * step - left
            run(_convolve, (grad, weight, None, x_grad), 1, *sizes, *taps)
        if any(ctx.needs_input_grad[1:]):
            weight_grad = x.new_empty(weight.shape)
            bias_grad = x.new_zeros(groups * n_out) if ctx.needs_input_grad[2] else None
            run(_weight_gradients, (x, grad, weight_grad, bias_grad), *ctx.sizes)
        return x_grad, weight_grad, bias_grad, None


def convolve_rows(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    padding: tuple[int, int] = (0, 0),
    step: int = 1,
    shape: tuple[int, ...] | None = None,
) -> Tensor:
    """``conv1d`` with taps ``step`` apart, in as many groups as the shapes imply.

    ``x``, ``weight`` and the result's ``shape`` may have further axes of length 1 after the second.
    """
    arrays = x.contiguous(), weight.contiguous(), None if bias is None else bias.contiguous()
    out: Tensor = _Convolve.apply(*arrays, (padding, step, shape))
    return out
