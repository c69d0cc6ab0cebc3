"""Batch norm, an activation and average pooling, in one pass over the signals each way."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl._jit.simd import (
    LANES,
    Pointer,
    at,
    fma,
    kernel,
    load,
    multiply,
    splat,
    store,
    subtract,
    total,
)
from bistable_dl.models.acceleration.kernels.calling import gradients_by_torch, is_ordinary, run
from bistable_dl.models.acceleration.kernels.vectors import (
    Vector,
    add,
    exp,
    expm1,
    floats,
    get,
    if_positive,
    keep_first,
    put,
    release,
    reserve,
    row_sum,
    totals,
)


class Norm(NamedTuple):
    """``moments`` holds each channel's mean and 1 / deviation; ``of_batch`` if they are x's own."""

    moments: Tensor | None = None
    weight: Tensor | None = None
    bias: Tensor | None = None
    of_batch: bool = False
    eps: float = 0.0


class Curve(NamedTuple):
    """``z`` above zero; below, ``alpha * (exp(z) - 1)``, or ``slope * z`` if ``alpha`` is 0."""

    alpha: float = 0.0
    slope: float = 1.0


class Pool(NamedTuple):
    """The means of windows along the last axis, in which the padding counts as zeros."""

    size: int = 1
    stride: int = 1
    padding: int = 0

    def count(self, length: int) -> int:
        return (length + 2 * self.padding - self.size) // self.stride + 1


NO_POOL = Pool()


def _moments(
    x: int,
    out: int,
    running_mean: int,
    running_var: int,
    momentum: float,
    eps: float,
    batch: int,
    n_chans: int,
    length: int,
) -> None:
    count = batch * length
    for c in range(n_chans):
        # Each row about its own mean, so that no large sums cancel, and the rows in doubles.
        mean = squares = 0.0
        for b in range(batch):
            row = at(floats(x), (b * n_chans + c) * length)
            level = splat(row_sum(row, length) / length)
            even = odd = rest = splat(0)
            for t in range(0, length, LANES):
                centred = subtract(get(row, t, length), level)
                if t + LANES > length:
                    centred = keep_first(centred, length - t)
                even, odd, rest = odd, fma(centred, centred, even), add(rest, centred)
            missed = total(rest) / length
            gap = total(keep_first(level, 1)) + missed - mean
            mean += gap / (b + 1)
            squares += total(add(even, odd)) + length * (gap * gap * b / (b + 1) - missed * missed)
        floats(out)[c], floats(out)[n_chans + c] = mean, 1 / math.sqrt(squares / count + eps)
        if running_mean:
            means, variances = floats(running_mean), floats(running_var)
            means[c] += momentum * (mean - means[c])
            variances[c] += momentum * (squares / max(count - 1, 1) - variances[c])


def batch_moments(
    x: Tensor, running_mean: Tensor | None, running_var: Tensor | None, momentum: float, eps: float
) -> Tensor:
    """A ``Norm``'s moments for contiguous ``(batch, channels, ...)``. Moves the running ones."""
    batch, n_chans = x.shape[:2]
    out, sizes = x.new_empty(2, n_chans), (batch, n_chans, x.numel() // (batch * n_chans))
    run(_moments, (x, out, running_mean, running_var), float(momentum), float(eps), *sizes)
    return out


@kernel
def _affine(moments: int, weight: int, bias: int, c: int, n_chans: int) -> Any:
    """A channel's mean, 1 / deviation, gain and offset."""
    mean = floats(moments)[c] if moments else 0.0
    precision = floats(moments)[n_chans + c] if moments else 1.0
    gain = precision * floats(weight)[c] if weight else precision
    return mean, precision, gain, floats(bias)[c] if bias else 0.0


@kernel
def _window(values: Pointer, size: int) -> Vector:
    sums, whole = splat(0), (size - 1) // LANES * LANES
    for i in range(0, whole, LANES):
        sums = add(sums, load(values, i))
    return add(sums, keep_first(load(values, whole), size - whole))


@kernel
def _pool(values: Pointer, size: int, stride: int, out: Pointer, count: int) -> None:
    """Reads up to seven windows and a vector further."""
    for p in range(0, count, LANES):
        v = at(values, p * stride)
        sums = (
            _window(v, size),
            _window(at(v, stride), size),
            _window(at(v, 2 * stride), size),
            _window(at(v, 3 * stride), size),
            _window(at(v, 4 * stride), size),
            _window(at(v, 5 * stride), size),
            _window(at(v, 6 * stride), size),
            _window(at(v, 7 * stride), size),
        )
        put(out, p, count, multiply(totals(sums), splat(1 / size)))


@kernel
def _unpool(grad: Pointer, size: int, stride: int, out: Pointer, count: int) -> None:
    """Give each sample the gradients of its windows. Writes up to a stride and a vector further."""
    whole, rest = size // stride, size % stride
    if size == stride and size <= LANES:
        for p in range(count):
            store(out, p * stride, splat(grad[p]))
        store(out, count * stride, splat(0))
        return
    # Within a stride the first samples lie in one window more than the others.
    for p in range(count + whole):
        shared = splat(0)
        for window in range(max(p - whole + 1, 0), min(p + 1, count)):
            shared = add(shared, splat(grad[window]))
        for i in range(0, rest if p >= whole else 0, LANES):
            store(out, p * stride + i, add(shared, splat(grad[p - whole])))
        for i in range(rest if p >= whole else 0, stride, LANES):
            store(out, p * stride + i, shared)


def _forward(
    x: int,
    out: int,
    moments: int,
    weight: int,
    bias: int,
    alpha: float,
    slope: float,
    size: int,
    stride: int,
    padding: int,
    count: int,
    batch: int,
    n_chans: int,
    rows: int,
    length: int,
) -> None:
    pools = size > 1 or stride > 1
    handle, scratch = reserve(length + 2 * padding + LANES * (stride + 2))
    for plane in range(batch * n_chans):
        mean, _, gain, offset = _affine(moments, weight, bias, plane % n_chans, n_chans)
        for row in range(plane * rows, (plane + 1) * rows):
            values, result = at(floats(x), row * length), at(floats(out), row * count)
            target = at(scratch, padding) if pools else result
            for t in range(0, length, LANES):
                z = fma(subtract(get(values, t, length), splat(mean)), splat(gain), splat(offset))
                below = multiply(splat(alpha), expm1(z)) if alpha else multiply(splat(slope), z)
                put(target, t, length, if_positive(z, z, below))
            if pools:
                _pool(scratch, size, stride, result, count)
    release(handle)


def _backward(
    x: int,
    grad: int,
    x_grad: int,
    weight_grad: int,
    bias_grad: int,
    moments: int,
    weight: int,
    bias: int,
    of_batch: int,
    alpha: float,
    slope: float,
    size: int,
    stride: int,
    padding: int,
    count: int,
    batch: int,
    n_chans: int,
    rows: int,
    length: int,
) -> None:
    pools, area = size > 1 or stride > 1, rows * length
    handle, scratch = reserve(length + 2 * padding + stride + 2 * LANES)
    for c in range(n_chans):
        mean, precision, gain, offset = _affine(moments, weight, bias, c, n_chans)
        share = splat(1 / size if of_batch else gain / size)
        plain = weighted = 0.0
        for b in range(batch):
            for row in range((b * n_chans + c) * rows, (b * n_chans + c + 1) * rows):
                values, result = at(floats(x), row * length), at(floats(x_grad), row * length)
                given = at(floats(grad), row * count)
                if pools:
                    _unpool(given, size, stride, scratch, count)
                    given = at(scratch, padding)
                first = second = splat(0)
                for t in range(0, length, LANES):
                    centred = subtract(get(values, t, length), splat(mean))
                    z = fma(centred, splat(gain), splat(offset))
                    below = multiply(splat(alpha), exp(z)) if alpha else splat(slope)
                    error = multiply(get(given, t, length), if_positive(z, splat(1), below))
                    first, second = add(first, error), fma(error, centred, second)
                    put(result, t, length, multiply(error, share))
                plain, weighted = plain + total(first) / size, weighted + total(second) / size
        if weight_grad:
            floats(weight_grad)[c] = weighted * precision
        if bias_grad:
            floats(bias_grad)[c] = plain
        # Through the batch's mean and variance too (Ioffe and Szegedy 2015, section 3).
        level = splat(-gain * plain / (batch * area))
        trend = splat(-gain * weighted * precision**2 / (batch * area))
        for b in range(batch if of_batch else 0):
            start = (b * n_chans + c) * area
            values, result = at(floats(x), start), at(floats(x_grad), start)
            for t in range(0, area, LANES):
                through = fma(subtract(get(values, t, area), splat(mean)), trend, level)
                put(result, t, area, fma(get(result, t, area), splat(gain), through))
    release(handle)


def _by_torch(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, norm: Norm, curve: Curve, pool: Pool
) -> Tensor:
    if norm.of_batch:
        x = functional.batch_norm(x, None, None, weight, bias, training=True, eps=norm.eps)
    elif norm.moments is not None:
        x = (x - norm.moments[0, :, None, None]) * norm.moments[1, :, None, None]
        x = x if weight is None else x * weight[:, None, None]
        x = x if bias is None else x + bias[:, None, None]
    x = functional.elu(x, curve.alpha) if curve.alpha else functional.leaky_relu(x, curve.slope)
    return functional.avg_pool2d(x, (1, pool.size), (1, pool.stride), (0, pool.padding))


class _Activate(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor | None, bias: Tensor | None, steps: Any, shapes: Any
    ) -> Tensor:
        (norm, curve, pool), (grid, shape) = ctx.steps, ctx.shapes = steps, shapes
        ctx.settings = *curve, *pool, pool.count(grid[3]), *grid
        out = x.new_empty(shape)
        run(_forward, (x, out, norm.moments, weight, bias), *ctx.settings)
        ctx.save_for_backward(x, weight, bias)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, bias = saved = ctx.saved_tensors
        norm, (grid, shape), needed = ctx.steps[0], ctx.shapes, ctx.needs_input_grad
        if not is_ordinary(grad):

            def plain(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
                return _by_torch(x.view(grid), weight, bias, *ctx.steps).reshape(shape)

            return gradients_by_torch(ctx, plain, saved, grad)
        weight_grad = x.new_empty(grid[1]) if needed[1] else None
        results = x.new_empty(x.shape), weight_grad, x.new_empty(grid[1]) if needed[2] else None
        arrays = x, grad.contiguous(), *results, norm.moments, weight, bias
        run(_backward, arrays, int(norm.of_batch), *ctx.settings)
        return *results, None, None


def activate(x: Tensor, norm: Norm, curve: Curve, pool: Pool, axis: int = -1) -> Tensor:
    """Normalise contiguous ``x``, ``(batch, channels, ...)``, bend it, and pool it along ``axis``.

    Any axes after that one have length 1.
    """
    shape = list(x.shape)
    length = math.prod(shape[2:]) if pool == NO_POOL else shape[axis]
    grid = *shape[:2], math.prod(shape[2:]) // length, length
    shape[axis] = pool.count(shape[axis])
    out: Tensor = _Activate.apply(x, norm.weight, norm.bias, (norm, curve, pool), (grid, shape))
    return out
