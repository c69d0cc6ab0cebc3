"""``FastEEGNet``'s training steps on a CPU: the compiled kernels as autograd functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable

from bistable_dl._jit.cache import compiled
from bistable_dl._jit.simd import LANES
from bistable_dl.models.eegnet_fast import kernels

_entries: dict[Callable[..., None], Callable[..., None]] = {}


def _run(function: Callable[..., None], *arguments: Any) -> None:
    """Call a kernel. Tensors must be contiguous, as it writes into them where they lie."""
    values = [x.detach().numpy() if isinstance(x, Tensor) else x for x in arguments]
    if function not in _entries:
        _entries[function] = compiled(function, *values)
    _entries[function](*values)


def _filter_scratch(n_times: int, n_taps: int) -> NDArray[np.float32]:
    return np.zeros((2, n_times + 2 * n_taps + kernels.TILE), np.float32)


def _norm_scratch(n_times: int) -> NDArray[np.float32]:
    scratch = np.zeros((3, n_times + LANES), np.float32)
    scratch[0] = 1
    return scratch


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, taps: Tensor) -> Tensor:
        n_times, n_taps = x.shape[2], taps.shape[1]
        out = x.new_empty(*x.shape[:2], n_times + 1 - n_taps % 2)
        _run(kernels.correlate, x, taps, n_taps // 2, out, _filter_scratch(n_times, n_taps))
        ctx.save_for_backward(x, taps)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        (x, taps), grad = ctx.saved_tensors, grad.contiguous()
        n_times, n_taps = x.shape[2], taps.shape[1]
        x_grad, scratch = torch.empty_like(x), _filter_scratch(n_times, n_taps)
        _run(kernels.correlate, grad, taps.flip(1), (n_taps - 1) // 2, x_grad, scratch)
        lanes = x.new_zeros(len(taps), n_taps + -n_taps % 8, LANES)
        _run(kernels.tap_gradients, x, grad, n_taps // 2, lanes, _filter_scratch(n_times, n_taps))
        return x_grad, lanes[:, :n_taps].sum(2)


class _Activate(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, eps: float, pool: int, moments: Any
    ) -> Tensor:
        affine = torch.stack([weight, bias])
        out, slopes = x.new_empty(*x.shape[:2], x.shape[2] // pool), torch.empty_like(x)
        scratch = _norm_scratch(x.shape[2])
        _run(kernels.activate, x, affine, eps, pool, out, slopes, moments, scratch)
        ctx.save_for_backward(x, affine, slopes)
        ctx.eps, ctx.pool, ctx.moments = eps, pool, moments
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, affine, slopes = ctx.saved_tensors
        results = torch.empty_like(x), torch.empty_like(affine)
        given = x, affine, ctx.eps, ctx.pool, grad.contiguous(), slopes, ctx.moments
        _run(kernels.activate_gradients, *given, _norm_scratch(x.shape[2]), *results)
        return results[0], results[1][0], results[1][1], None, None, None


def filter_channels(x: Tensor, taps: Tensor) -> Tensor:
    """Filter each channel with its own taps, padding by half their length at both ends."""
    out: Tensor = _Filter.apply(x.contiguous(), taps.contiguous())
    return out


def activate(x: Tensor, norm: Any, pool: int) -> Tensor:
    """Return ``avg_pool1d(elu(norm(x)), pool)`` for an ``nn.BatchNorm1d`` in training mode."""
    moments = np.empty((2, x.shape[1]), np.float32)
    eps = float(norm.eps)
    out: Tensor = _Activate.apply(x.contiguous(), norm.weight, norm.bias, eps, int(pool), moments)
    count = x.shape[0] * x.shape[2]
    mean, variance = torch.from_numpy(moments)
    norm.running_mean.lerp_(mean, norm.momentum)
    norm.running_var.lerp_(variance * (count / max(count - 1, 1)), norm.momentum)
    norm.num_batches_tracked.add_(1)
    return out
