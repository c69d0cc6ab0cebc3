"""Filtering rows in time, each with taps of its own: a depthwise convolution, and lagged sums."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl._jit.simd import LANES, Pointer, at, kernel, load, splat, store
from bistable_dl.models.acceleration.kernels.calling import gradients_by_torch, is_ordinary, run
from bistable_dl.models.acceleration.kernels.vectors import (
    accumulate,
    add,
    copy,
    doubles,
    floats,
    get,
    put,
    release,
    reserve,
    row_sum,
    totals,
    zeros,
)

TILE = 8 * LANES
"""Outputs of a filter that are summed at once: eight vectors keep both FMA units busy."""


@kernel
def _tap(weight: float, values: Pointer, sums: Any) -> Any:
    return accumulate(splat(weight), values, LANES, 4 * LANES, sums)


@kernel
def _correlate(
    x: Pointer, taps: Pointer, n_taps: int, step: int, shift: float, out: Pointer, length: int
) -> None:
    """``out[t] = shift + sum over k of taps[k] * x[t + k * step]``. Reads up to a tile further."""
    first = splat(shift)
    for start in range(0, length, TILE):
        sums = first, first, first, first, first, first, first, first
        values, done = at(x, start), 0
        # Loads, not products, set the pace, and taps a vector apart share all their loads but one.
        while step == 1 and done + 4 * LANES <= n_taps:
            for k in range(done, done + LANES):
                w, v = at(taps, k), at(values, k)
                sums = _tap(w[LANES], at(v, LANES), _tap(w[0], v, sums))
                sums = _tap(w[2 * LANES], at(v, 2 * LANES), sums)
                sums = _tap(w[3 * LANES], at(v, 3 * LANES), sums)
            done += 4 * LANES
        while step == 1 and done + LANES < n_taps:
            pairs = min(LANES, n_taps - done - LANES)
            for k in range(done, done + pairs):
                w, v = at(taps, k), at(values, k)
                sums = _tap(w[LANES], at(v, LANES), _tap(w[0], v, sums))
            for k in range(done + pairs, done + LANES):
                sums = _tap(taps[k], at(values, k), sums)
            done += 2 * LANES
        for k in range(done, n_taps):
            sums = _tap(taps[k], at(values, k * step), sums)
        for i in range(8):
            if start + i * LANES < length:
                put(out, start + i * LANES, length, sums[i])


@kernel
def _add_products(
    a: Pointer, b: Pointer, length: int, n_lags: int, step: int, out: Pointer
) -> None:
    """``out[k] += sum over t of a[t] * b[t + k * step]``, with the lags rounded up to eights.

    ``a`` ends in four vectors of zeros.
    """
    done = 0
    while step == 1 and done + LANES < n_lags:
        low, high = zeros(), zeros()
        for t in range(0, length, 4 * LANES):
            for u in range(0, 4 * LANES, LANES):
                low = accumulate(load(a, t + u), at(b, t + u + done), 1, LANES, low)
        for t in range(0, length, 4 * LANES):
            for u in range(0, 4 * LANES, LANES):
                high = accumulate(load(a, t + u), at(b, t + u + done + 4), 1, LANES, high)
        near = totals((low[0], low[1], low[2], low[3], high[0], high[1], high[2], high[3]))
        far = totals((low[4], low[5], low[6], low[7], high[4], high[5], high[6], high[7]))
        store(out, done, add(load(out, done), near))
        store(out, done + LANES, add(load(out, done + LANES), far))
        done += 2 * LANES
    for k in range(done, n_lags, LANES):
        sums = zeros()
        for t in range(0, length, LANES):
            sums = accumulate(load(a, t), at(b, t + k * step), step, 4 * step, sums)
        store(out, k, add(load(out, k), totals(sums)))


def _forward(
    x: int,
    taps: int,
    shift: int,
    out: int,
    batch: int,
    n_in: int,
    depth: int,
    rows: int,
    length: int,
    out_length: int,
    n_taps: int,
    step: int,
    left: int,
) -> None:
    handle, padded = reserve(out_length + n_taps * step + TILE)
    for plane in range(batch * n_in):
        for r in range(rows):
            copy(at(floats(x), (plane * rows + r) * length), at(padded, left), length)
            for d in range(depth):
                o = plane % n_in * depth + d
                result = at(floats(out), ((plane * depth + d) * rows + r) * out_length)
                weights, first = at(floats(taps), o * n_taps), floats(shift)[o] if shift else 0.0
                _correlate(padded, weights, n_taps, step, first, result, out_length)
    release(handle)


def _backward(
    x: int,
    taps: int,
    grad: int,
    x_grad: int,
    taps_grad: int,
    shift_grad: int,
    batch: int,
    n_in: int,
    depth: int,
    rows: int,
    length: int,
    out_length: int,
    n_taps: int,
    step: int,
    left: int,
) -> None:
    span, n_out, n_sums = (n_taps - 1) * step, n_in * depth, n_taps + -n_taps % LANES
    width = (out_length + 2 * span + LANES * step) // TILE * TILE + 3 * TILE
    handle, padded = reserve(3 * width + 2 * n_out * n_sums)
    # The errors follow ``span`` zeros, and start on a cache line.
    errors, part = at(padded, width + span + -span % 16), at(padded, 2 * width)
    sums = at(padded, 3 * width)
    flipped = at(sums, n_out * n_sums)
    for o in range(n_out):
        for k in range(n_taps):
            flipped[o * n_taps + k] = floats(taps)[(o + 1) * n_taps - 1 - k]
    for plane in range(batch * n_in):
        for r in range(rows):
            start = (plane * rows + r) * length
            copy(at(floats(x), start), at(padded, left), length)
            for d in range(depth):
                o = plane % n_in * depth + d
                given = at(floats(grad), ((plane * depth + d) * rows + r) * out_length)
                copy(given, errors, out_length)
                _add_products(errors, padded, out_length, n_taps, step, at(sums, o * n_sums))
                if shift_grad:
                    floats(shift_grad)[o] += row_sum(errors, out_length)
                if x_grad:
                    result, weights = at(floats(x_grad), start), at(flipped, o * n_taps)
                    target = part if d else result
                    _correlate(at(errors, left - span), weights, n_taps, step, 0.0, target, length)
                    for t in range(0, length if d else 0, LANES):
                        put(result, t, length, add(get(result, t, length), load(part, t)))
    for o in range(n_out):
        copy(at(sums, o * n_sums), at(floats(taps_grad), o * n_taps), n_taps)
    release(handle)


def filter_by_torch(
    x: Tensor, taps: Tensor, shift: Tensor | None, padding: tuple[int, int], step: int = 1
) -> Tensor:
    """``filter_rows`` on any device and in any precision."""
    x, kernels = functional.pad(x, padding), taps[:, None]
    if x.dim() == 3:
        return torch.conv1d(x, kernels, shift, dilation=step, groups=x.shape[1])
    return torch.conv2d(x, kernels[:, None], shift, dilation=(1, step), groups=x.shape[1])


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, taps: Tensor, shift: Tensor | None, padding: tuple[int, int], step: int
    ) -> Tensor:
        (batch, n_in, *middle, length), (n_out, n_taps) = x.shape, taps.shape
        out_length = length + sum(padding) - (n_taps - 1) * step
        out, rows = x.new_empty(batch, n_out, *middle, out_length), middle[0] if middle else 1
        ctx.sizes = batch, n_in, n_out // n_in, rows, length, out_length, n_taps, step, padding[0]
        ctx.padding, ctx.step = padding, step
        run(_forward, (x, taps, shift, out), *ctx.sizes)
        ctx.save_for_backward(x, taps, shift)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, taps, _ = saved = ctx.saved_tensors
        if not is_ordinary(grad):
            plain = partial(filter_by_torch, padding=ctx.padding, step=ctx.step)
            return gradients_by_torch(ctx, plain, saved, grad)
        x_grad = x.new_empty(x.shape) if ctx.needs_input_grad[0] else None
        shift_grad = x.new_zeros(taps.shape[0]) if ctx.needs_input_grad[2] else None
        results = x_grad, x.new_empty(taps.shape), shift_grad
        run(_backward, (x, taps, grad.contiguous(), *results), *ctx.sizes)
        return *results, None, None


def filter_rows(
    x: Tensor, taps: Tensor, shift: Tensor | None, padding: tuple[int, int], step: int = 1
) -> Tensor:
    """Filter ``x``, ``(batch, planes, [rows,] times)``, along its last axis, padded with zeros.

    ``taps`` is ``(outputs, taps)``, ``step`` samples apart, and ``shift`` is ``(outputs,)``. Each
    plane feeds its share of the outputs, as in a grouped convolution.
    """
    shift = None if shift is None else shift.contiguous()
    out: Tensor = _Filter.apply(x.contiguous(), taps.contiguous(), shift, padding, step)
    return out


def _lagged_sums(
    x: int, out: int, columns: int, rows: int, length: int, first: int, n_lags: int
) -> None:
    handle, padded = reserve(2 * (n_lags + length) + first + 2 * TILE)
    sums = at(padded, length + first + n_lags + TILE)
    partial = at(sums, n_lags)
    for r in range(rows):
        copy(at(floats(x), r * length), padded, length)
        _add_products(padded, at(padded, first), length, n_lags, 1, sums)
        for t in range(0, length if columns else 0, LANES):
            store(partial, t, add(load(partial, t), load(padded, t)))
        # In doubles the rows' rounding errors average out, where in floats they would pile up.
        if r % 4 == 3 or r == rows - 1:
            _empty_into(sums, doubles(out), n_lags)
            _empty_into(partial, doubles(columns), length if columns else 0)
    release(handle)


@kernel
def _empty_into(values: Pointer, sums: Pointer, count: int) -> None:
    for i in range(count):
        sums[i] += values[i]
        values[i] = 0


def lagged_sums(x: Tensor, first: int, last: int, columns: Tensor | None) -> Tensor:
    """Sum ``x[t] * x[t + lag]`` over contiguous ``x``, ``(rows, times)``, in float64.

    The lags run from ``first`` until at least ``last``. Each column's sum is added to ``columns``.
    """
    n_lags = last - first + (first - last) % LANES
    out = x.new_zeros(n_lags, dtype=torch.float64)
    run(_lagged_sums, (x, out, columns), *x.shape, first, n_lags)
    return out
