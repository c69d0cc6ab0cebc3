"""A training step's batch norm of a bank of filters, as a change of the bank's weights.

A filter ``w`` has mean ``w . m`` and variance ``w . C w`` over the batch, where ``m`` and ``C`` are
the mean and covariance of the signal's windows. All sums are in float64.
"""

import math
from typing import Any

import torch
from torch import Tensor

from bistable_dl._jit.simd import LANES, Pointer, at, kernel, load, store
from bistable_dl.models.acceleration.kernels.calling import gradients_by_torch, is_ordinary, run
from bistable_dl.models.acceleration.kernels.vectors import (
    accumulate,
    doubles,
    floats,
    release,
    reserve,
    totals,
    zeros,
)

LEAST_POWER = 1e-3
"""A filter that passes less of its input's power has its variance lost in float32's rounding."""

_ROWS = 128


@kernel
def _add_diagonals(
    x: int, rows: int, length: int, start: int, n_taps: int, sign: int, out: Pointer
) -> None:
    """``out[t, lag] += sign * x[start + t] * x[start + t + lag]``, in ``n_taps - 1`` samples."""
    first, last = max(start, 0), min(start + n_taps - 1, length)
    size = max(last - first, 0)
    handle, part = reserve((size + 1) * _ROWS + 2 * LANES * _ROWS)
    sums = at(part, (size + LANES) * _ROWS)
    for begin in range(0, rows, _ROWS):
        for r in range(_ROWS):
            row = at(floats(x), (begin + r) * length + first)
            for t in range(size):
                part[t * _ROWS + r] = row[t] if begin + r < rows else 0.0
        for t in range(size):
            for lag in range(0, size - t, LANES):
                s = zeros()
                for r in range(0, _ROWS, LANES):
                    a, b = load(part, t * _ROWS + r), at(part, (t + lag) * _ROWS + r)
                    s = accumulate(a, b, _ROWS, 4 * _ROWS, s)
                store(sums, 0, totals(s))
                target = at(out, (first - start + t) * n_taps + lag)
                for i in range(min(LANES, size - t - lag)):
                    target[i] += sign * sums[i]
    release(handle)


def _window_moments(
    x: int,
    lags: int,
    columns: int,
    out: int,
    rows: int,
    length: int,
    n_taps: int,
    left: int,
    n: int,
) -> None:
    handle, _ = reserve(2 * n_taps * n_taps)
    steps, means = doubles(handle), doubles(out)
    covariance, count = at(means, n_taps), rows * n
    for k in range(n_taps):
        means[k] = 0
        for t in range(max(k - left, 0), min(k - left + n, length)):
            means[k] += doubles(columns)[t]
        means[k] /= count
    # A step down a diagonal gains a product at the signal's end, and loses one at its start.
    _add_diagonals(x, rows, length, n - left, n_taps, 1, steps)
    for lag in range(n_taps):
        covariance[lag] = doubles(lags)[lag]
        for t in range(n_taps - 1):
            covariance[lag] -= steps[t * n_taps + lag]
    _add_diagonals(x, rows, length, -left, n_taps, -1, steps)
    for lag in range(n_taps - 1, -1, -1):
        product = covariance[lag]
        for t in range(n_taps - lag):
            value = product / count - means[t] * means[t + lag]
            covariance[t * n_taps + t + lag] = covariance[(t + lag) * n_taps + t] = value
            product += steps[t * n_taps + lag]
    release(handle)


def window_moments(
    x: Tensor, lags: Tensor, columns: Tensor, n_taps: int, left: int, n_windows: int
) -> Tensor:
    """The windows' mean, and below it their covariance, from ``lagged_sums`` of the rows ``x``."""
    out = lags.new_empty(n_taps + 1, n_taps)
    run(_window_moments, (x, lags, columns, out), *x.shape, n_taps, left, n_windows)
    return out


def _forward(
    taps: int,
    shift: int,
    weight: int,
    bias: int,
    windows: int,
    new_taps: int,
    new_shift: int,
    kept: int,
    running_mean: int,
    running_var: int,
    n_filters: int,
    n_taps: int,
    count: int,
    momentum: float,
    eps: float,
) -> bool:
    """A row of ``kept`` gets ``w . m``, the variance and ``C w``. False if a variance is lost."""
    means = doubles(windows)
    for f in range(n_filters):
        w, row = at(floats(taps), f * n_taps), at(doubles(kept), f * (n_taps + 2))
        product, mean, variance, squares = at(row, 2), 0.0, 0.0, 0.0
        for k in range(n_taps):
            factor, covariance = w[k], at(means, (k + 1) * n_taps)
            for j in range(n_taps):
                product[j] += factor * covariance[j]
        for k in range(n_taps):
            mean, variance = mean + w[k] * means[k], variance + w[k] * product[k]
            squares += w[k] * w[k]
        middle = n_taps // 2
        power = means[(middle + 1) * n_taps + middle] + means[middle] ** 2
        if variance + eps < LEAST_POWER * squares * power:
            return False
        row[0], row[1] = mean, variance
        gain = (floats(weight)[f] if weight else 1.0) / math.sqrt(variance + eps)
        for k in range(n_taps):
            floats(new_taps)[f * n_taps + k] = w[k] * gain
        floats(new_shift)[f] = (floats(bias)[f] if bias else 0.0) - mean * gain
    for f in range(n_filters if running_mean else 0):
        row = at(doubles(kept), f * (n_taps + 2))
        levels, variances = floats(running_mean), floats(running_var)
        levels[f] += momentum * (row[0] + floats(shift)[f] - levels[f])
        variances[f] += momentum * (row[1] * count / (count - 1) - variances[f])
    return True


def _backward(
    taps: int,
    weight: int,
    windows: int,
    kept: int,
    new_taps_grad: int,
    new_shift_grad: int,
    taps_grad: int,
    weight_grad: int,
    n_filters: int,
    n_taps: int,
    eps: float,
) -> None:
    for f in range(n_filters):
        w, row = at(floats(taps), f * n_taps), at(doubles(kept), f * (n_taps + 2))
        errors, error = at(floats(new_taps_grad), f * n_taps), floats(new_shift_grad)[f]
        precision, gain_grad = 1 / math.sqrt(row[1] + eps), -error * row[0]
        for k in range(n_taps):
            gain_grad += errors[k] * w[k]
        floats(weight_grad)[f] = gain_grad * precision
        gain = precision * floats(weight)[f] if weight else precision
        for k in range(n_taps):
            through = error * doubles(windows)[k] + gain_grad * precision**2 * row[2 + k]
            floats(taps_grad)[f * n_taps + k] = gain * (errors[k] - through)


class VarianceLostError(ArithmeticError):
    """The windows' moments are not precise enough for one of the filters."""


class _Normalise(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, taps: Tensor, shift: Tensor, weight: Any, bias: Any, windows: Tensor, rest: Any
    ) -> tuple[Tensor, Tensor]:
        running, count, momentum, ctx.eps = rest
        ctx.windows, ctx.kept = windows, windows.new_zeros(taps.shape[0], taps.shape[1] + 2)
        results = taps.new_empty(taps.shape), shift.new_empty(shift.shape)
        arrays = taps, shift, weight, bias, windows, *results, ctx.kept, *running
        if not run(_forward, arrays, *taps.shape, count, momentum, ctx.eps):
            raise VarianceLostError
        ctx.save_for_backward(taps, shift, weight, bias)
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        taps, shift, weight, bias = saved = ctx.saved_tensors
        if not all(map(is_ordinary, grads)):

            def plain(taps: Tensor, shift: Tensor, weight: Any, bias: Any) -> tuple[Tensor, Tensor]:
                mean, variance = filter_moments(taps, ctx.windows)
                gain = (variance + ctx.eps).rsqrt() * (1 if weight is None else weight)
                offset = (0 if bias is None else bias) - mean * gain
                return (taps * gain[:, None]).to(taps.dtype), offset.to(taps.dtype)

            return gradients_by_torch(ctx, plain, saved, *grads)
        taps_grad, weight_grad = taps.new_empty(taps.shape), shift.new_empty(shift.shape)
        given = taps, weight, ctx.windows, ctx.kept, grads[0].contiguous(), grads[1].contiguous()
        run(_backward, (*given, taps_grad, weight_grad), *taps.shape, ctx.eps)
        shift_grad = torch.zeros_like(shift) if ctx.needs_input_grad[1] else None
        affine = None if weight is None else weight_grad, None if bias is None else grads[1]
        return taps_grad, shift_grad, *affine, None, None


def filter_moments(taps: Tensor, windows: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of each filter's output, in float64, on any device."""
    taps = taps.double()
    return taps @ windows[0], (taps @ windows[1:] * taps).sum(-1)


def normalise(
    taps: Tensor,
    shift: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    windows: Tensor,
    running: tuple[Tensor | None, Tensor | None],
    count: int,
    momentum: float,
    eps: float,
) -> tuple[Tensor, Tensor]:
    """The taps and shifts after the norm. Moves the running statistics, of ``count`` values."""
    rest = running, count, float(momentum), float(eps)
    return _Normalise.apply(taps.contiguous(), shift.contiguous(), weight, bias, windows, rest)
