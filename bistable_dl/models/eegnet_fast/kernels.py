"""Compiled CPU kernels for training ``FastEEGNet``: its filters, and what follows each of them.

Signals are C-contiguous float32 ``(batch, channels, times)``. Nothing here checks bounds or
allocates; ``eegnet_fused`` sizes every array. A row is worked on while it is in the L1 cache.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from bistable_dl._jit.simd import LANES, Pointer, at, fma, kernel, load, splat, store, total

TILE = 8 * LANES
"""Outputs of a filter that are summed at once: eight vectors keep both FMA units busy."""

Array = Any
f32 = np.float32


@intrinsic
def _address(typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@kernel
def _copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    whole = count - count % (2 * LANES)
    even = odd = splat(0)
    for i in range(0, whole, 2 * LANES):
        even = fma(load(a, i), load(b, i), even)
        odd = fma(load(a, i + LANES), load(b, i + LANES), odd)
    result = total(fma(even, splat(1), odd))
    for i in range(whole, count):
        result += a[i] * b[i]
    return result


@kernel
def _accumulate(factor: Any, values: Pointer, step: int, sums: Any) -> Any:
    """Add ``factor`` times eight vectors, ``step`` values apart, to eight sums."""
    return (
        fma(factor, load(values, 0), sums[0]),
        fma(factor, load(values, step), sums[1]),
        fma(factor, load(values, 2 * step), sums[2]),
        fma(factor, load(values, 3 * step), sums[3]),
        fma(factor, load(values, 4 * step), sums[4]),
        fma(factor, load(values, 5 * step), sums[5]),
        fma(factor, load(values, 6 * step), sums[6]),
        fma(factor, load(values, 7 * step), sums[7]),
    )


@kernel
def _zeros() -> Any:
    zero = splat(0)
    return zero, zero, zero, zero, zero, zero, zero, zero


def correlate(x: Array, taps: Array, padding: int, out: Array, scratch: Array) -> None:
    """``out[b, c, t] = sum over k of taps[c, k] * x[b, c, t + k - padding]``, zero outside ``x``.

    ``scratch`` is two rows of zeros, each of ``times + 2 * taps + TILE`` values.
    """
    n_chans, n_taps = taps.shape
    n_in, n_out = x.shape[2], out.shape[2]
    padded = _address(scratch)
    result = at(padded, scratch.shape[1])
    for row in range(x.shape[0] * n_chans):
        weights = at(_address(taps), row % n_chans * n_taps)
        _copy(at(_address(x), row * n_in), at(padded, padding), n_in)
        for start in range(0, n_out, TILE):
            sums = _zeros()
            for k in range(n_taps):
                sums = _accumulate(splat(weights[k]), at(padded, start + k), LANES, sums)
            for i in range(8):
                store(result, start + i * LANES, sums[i])
        _copy(result, at(_address(out), row * n_out), n_out)


def tap_gradients(x: Array, grad: Array, padding: int, out: Array, scratch: Array) -> None:
    """Add the gradient of ``correlate``'s taps to ``out``, ``(channels, taps, LANES)``.

    The taps are rounded up to a multiple of eight, and the lanes are left for the caller to sum.
    """
    n_chans, n_taps, _ = out.shape
    n_in, n_out = x.shape[2], grad.shape[2]
    padded = _address(scratch)
    errors = at(padded, scratch.shape[1])
    for row in range(x.shape[0] * n_chans):
        _copy(at(_address(x), row * n_in), at(padded, padding), n_in)
        _copy(at(_address(grad), row * n_out), errors, n_out)
        for k in range(0, n_taps, 8):
            sums = _zeros()
            for t in range(0, n_out, LANES):
                sums = _accumulate(load(errors, t), at(padded, t + k), 1, sums)
            target = at(_address(out), (row % n_chans * n_taps + k) * LANES)
            for i in range(8):
                store(target, i * LANES, fma(sums[i], splat(1), load(target, i * LANES)))


@kernel
def _exp_of_negative(z: Any) -> Any:
    """``exp(min(z, 0))`` within 1e-6, as a short series to the 16th power, which vectorises."""
    u = (f32(0) if z > 0 else f32(-16) if z < -16 else z) * f32(1 / 16)
    e = f32(1 / 24) + u * (f32(1 / 120) + u * f32(1 / 720))
    e = f32(1) + u * (f32(1) + u * (f32(1 / 2) + u * (f32(1 / 6) + u * e)))
    e *= e
    e *= e
    e *= e
    return e * e


@kernel
def _pool(values: Pointer, pool: int, out: Pointer, count: int) -> None:
    share = f32(1 / pool)
    for p in range(count):
        result = f32(0)
        for i in range(pool):
            result += values[p * pool + i]
        out[p] = result * share


@kernel
def _unpool(grad: Pointer, pool: int, out: Pointer, count: int) -> None:
    """Spread each gradient over its pool. Writes up to ``LANES`` values past the last pool."""
    share = f32(1 / pool)
    for p in range(count):
        value = splat(grad[p] * share)
        for i in range(0, pool, LANES):
            store(out, p * pool + i, value)
    store(out, count * pool, splat(0))


def activate(
    x: Array,
    affine: Array,
    eps: float,
    pool: int,
    out: Array,
    slopes: Array,
    moments: Array,
    scratch: Array,
) -> None:
    """Batch norm, ELU and average pooling.

    ``affine`` holds the norm's weights and biases, and ``moments`` receives the batch's means and
    variances, both ``(2, channels)``. ``slopes`` receives the ELU's derivative at every value.
    ``scratch`` is a row of ones and two of zeros, each of ``times + LANES`` values.
    """
    batch, n_chans, n_times = x.shape
    ones = _address(scratch)
    work = at(ones, scratch.shape[1])
    for c in range(n_chans):
        first = second = 0.0
        for b in range(batch):
            first += _dot(at(_address(x), (b * n_chans + c) * n_times), ones, n_times)
        mean = f32(first / (batch * n_times))
        for b in range(batch):
            values = at(_address(x), (b * n_chans + c) * n_times)
            for t in range(n_times):
                work[t] = values[t] - mean
            second += _dot(work, work, n_times)
        moments[0, c], moments[1, c] = mean, second / (batch * n_times)
        gain, bias = f32(affine[0, c] / math.sqrt(moments[1, c] + eps)), affine[1, c]
        for b in range(batch):
            row = b * n_chans + c
            values, slope = at(_address(x), row * n_times), at(_address(slopes), row * n_times)
            for t in range(n_times):
                z = (values[t] - mean) * gain + bias
                slope[t] = e = _exp_of_negative(z)
                work[t] = z if z > 0 else e - f32(1)
            _pool(work, pool, at(_address(out), row * out.shape[2]), out.shape[2])


def activate_gradients(
    x: Array,
    affine: Array,
    eps: float,
    pool: int,
    grad: Array,
    slopes: Array,
    moments: Array,
    scratch: Array,
    x_grad: Array,
    affine_grad: Array,
) -> None:
    """The backward pass of ``activate``."""
    batch, n_chans, n_times = x.shape
    ones = _address(scratch)
    spread, centred = at(ones, scratch.shape[1]), at(ones, 2 * scratch.shape[1])
    for c in range(n_chans):
        mean, precision = moments[0, c], 1 / math.sqrt(moments[1, c] + eps)
        plain = weighted = 0.0
        for b in range(batch):
            row = b * n_chans + c
            values, slope = at(_address(x), row * n_times), at(_address(slopes), row * n_times)
            result = at(_address(x_grad), row * n_times)
            _unpool(at(_address(grad), row * grad.shape[2]), pool, spread, grad.shape[2])
            for t in range(n_times):
                result[t] = spread[t] * slope[t]
                centred[t] = values[t] - mean
            plain += _dot(result, ones, n_times)
            weighted += _dot(result, centred, n_times)
        affine_grad[0, c], affine_grad[1, c] = weighted * precision, plain
        # Through the batch's mean and variance too (Ioffe and Szegedy 2015, section 3).
        gain, offset = f32(affine[0, c] * precision), f32(plain / (batch * n_times))
        trend = f32(weighted * precision**2 / (batch * n_times))
        for b in range(batch):
            start = (b * n_chans + c) * n_times
            values, result = at(_address(x), start), at(_address(x_grad), start)
            for t in range(n_times):
                result[t] = gain * (result[t] - offset - trend * (values[t] - mean))
