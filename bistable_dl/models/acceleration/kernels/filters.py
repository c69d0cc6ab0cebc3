"""Filtering rows in time, each with taps of its own: a depthwise convolution, and lagged sums."""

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
    doubles,
    floats,
    get,
    put,
    totals,
    zeros,
)

TILE = 8 * LANES
"""Outputs of a filter that are summed at once: eight vectors keep both FMA units busy."""


@kernel
def _accumulate(factor: Vector, values: Pointer, near: int, far: int, sums: Any) -> Any:
    """Add ``factor`` times 8 vectors to the sums: two fours, ``far`` apart, ``near`` within."""
    return (
        fma(factor, load(values, 0), sums[0]),
        fma(factor, load(values, near), sums[1]),
        fma(factor, load(values, 2 * near), sums[2]),
        fma(factor, load(values, 3 * near), sums[3]),
        fma(factor, load(values, far), sums[4]),
        fma(factor, load(values, far + near), sums[5]),
        fma(factor, load(values, far + 2 * near), sums[6]),
        fma(factor, load(values, far + 3 * near), sums[7]),
    )


@kernel
def _tap(weight: float, values: Pointer, sums: Any) -> Any:
    return _accumulate(splat(weight), values, LANES, 4 * LANES, sums)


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
                low = _accumulate(load(a, t + u), at(b, t + u + done), 1, LANES, low)
        for t in range(0, length, 4 * LANES):
            for u in range(0, 4 * LANES, LANES):
                high = _accumulate(load(a, t + u), at(b, t + u + done + 4), 1, LANES, high)
        near = totals((low[0], low[1], low[2], low[3], high[0], high[1], high[2], high[3]))
        far = totals((low[4], low[5], low[6], low[7], high[4], high[5], high[6], high[7]))
        store(out, done, add(load(out, done), near))
        store(out, done + LANES, add(load(out, done + LANES), far))
        done += 2 * LANES
    for k in range(done, n_lags, LANES):
        sums = zeros()
        for t in range(0, length, LANES):
            sums = _accumulate(load(a, t), at(b, t + k * step), step, 4 * step, sums)
        store(out, k, add(load(out, k), totals(sums)))


def _forward(
    x: int,
    taps: int,
    shift: int,
    out: int,
    scratch: int,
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
    padded = floats(scratch)
    for plane in range(batch * n_in):
        for r in range(rows):
            copy(at(floats(x), (plane * rows + r) * length), at(padded, left), length)
            for d in range(depth):
                o = plane % n_in * depth + d
                result = at(floats(out), ((plane * depth + d) * rows + r) * out_length)
                weights, first = at(floats(taps), o * n_taps), floats(shift)[o] if shift else 0.0
                _correlate(padded, weights, n_taps, step, first, result, out_length)


def _backward(
    x: int,
    flipped: int,
    grad: int,
    x_grad: int,
    taps_grad: int,
    scratch: int,
    width: int,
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
    padded = floats(scratch)
    errors, part = at(padded, width), at(padded, 2 * width)
    span = (n_taps - 1) * step
    for plane in range(batch * n_in):
        for r in range(rows):
            start = (plane * rows + r) * length
            copy(at(floats(x), start), at(padded, left), length)
            for d in range(depth):
                o = plane % n_in * depth + d
                given = at(floats(grad), ((plane * depth + d) * rows + r) * out_length)
                copy(given, at(errors, span), out_length)
                sums = at(floats(taps_grad), o * (n_taps + -n_taps % LANES))
                _add_products(at(errors, span), padded, out_length, n_taps, step, sums)
                if x_grad:
                    result, weights = at(floats(x_grad), start), at(floats(flipped), o * n_taps)
                    target = part if d else result
                    _correlate(at(errors, left), weights, n_taps, step, 0.0, target, length)
                    for t in range(0, length if d else 0, LANES):
                        put(result, t, length, add(get(result, t, length), load(part, t)))


def filter_by_torch(
    x: Tensor, taps: Tensor, shift: Tensor | None, padding: tuple[int, int], step: int = 1
) -> Tensor:
    """``filter_rows`` on any device and in any precision."""
    x, kernels = functional.pad(x, padding), taps[:, None, None]
    return torch.conv2d(x, kernels, shift, dilation=(1, step), groups=x.shape[1])


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, taps: Tensor, shift: Tensor | None, padding: tuple[int, int], step: int
    ) -> Tensor:
        (batch, n_in, rows, length), (n_out, n_taps) = x.shape, taps.shape
        out_length = length + sum(padding) - (n_taps - 1) * step
        out = x.new_empty(batch, n_out, rows, out_length)
        ctx.sizes = batch, n_in, n_out // n_in, rows, length, out_length, n_taps, step, padding[0]
        ctx.width = length + sum(padding) + (n_taps + LANES) * step + 2 * TILE
        ctx.padding, ctx.step = padding, step
        run(_forward, x, taps, shift, out, x.new_zeros(ctx.width), *ctx.sizes)
        ctx.save_for_backward(x, taps, shift)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, taps, _ = saved = ctx.saved_tensors
        if not is_ordinary(grad):
            return gradients_by_torch(
                ctx, lambda *given: filter_by_torch(*given, ctx.padding, ctx.step), saved, grad
            )
        (n_out, n_taps), grad = taps.shape, grad.contiguous()
        x_grad = x.new_empty(x.shape) if ctx.needs_input_grad[0] else None
        taps_grad, scratch = x.new_zeros(n_out, n_taps + -n_taps % LANES), x.new_zeros(3, ctx.width)
        run(_backward, x, taps.flip(1), grad, x_grad, taps_grad, scratch, ctx.width, *ctx.sizes)
        shift_grad = grad.sum((0, 2, 3)) if ctx.needs_input_grad[2] else None
        return x_grad, taps_grad[:, :n_taps], shift_grad, None, None


def filter_rows(
    x: Tensor, taps: Tensor, shift: Tensor | None, padding: tuple[int, int], step: int = 1
) -> Tensor:
    """Filter ``x``, ``(batch, planes, rows, times)``, along its last axis, padded with zeros.

    ``taps`` is ``(outputs, taps)``, ``step`` samples apart, and ``shift`` is ``(outputs,)``. Each
    plane feeds its share of the outputs, as in a grouped convolution.
    """
    shift = None if shift is None else shift.contiguous()
    out: Tensor = _Filter.apply(x.contiguous(), taps.contiguous(), shift, padding, step)
    return out


def _lagged_sums(
    x: int, out: int, columns: int, scratch: int, rows: int, length: int, first: int, n_lags: int
) -> None:
    sums = floats(scratch)
    padded = at(sums, n_lags)
    for r in range(rows):
        copy(at(floats(x), r * length), padded, length)
        _add_products(padded, at(padded, first), length, n_lags, 1, sums)
        for t in range(length):
            doubles(columns)[t] += padded[t]
        # In doubles the rows' rounding errors average out, where in floats they would pile up.
        for k in range(n_lags):
            doubles(out)[k] += sums[k]
            sums[k] = 0


def lagged_sums(x: Tensor, first: int, last: int) -> tuple[Tensor, Tensor]:
    """Sums over the rows of ``x``, ``(rows, times)``, in float64. They carry no gradient.

    Returns the sum of ``x[t] * x[t + lag]`` for the lags from ``first`` until at least ``last``,
    and the sum of each column.
    """
    (rows, length), n_lags = x.shape, last - first + (first - last) % LANES
    out, columns = (x.new_zeros(n, dtype=torch.float64) for n in (n_lags, length))
    scratch = x.new_zeros(2 * n_lags + first + length + TILE)
    run(_lagged_sums, x.contiguous(), out, columns, scratch, rows, length, first, n_lags)
    return out, columns
