"""Rules for batch norm, and for the activation and pooling that are fused with it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.deferred import (
    Deferred,
    is_channels_last,
    is_dense,
    is_like,
    recipe_of,
    settled,
    strides_of,
)
from bistable_dl.models.acceleration.kernels.activation import (
    NO_POOL,
    Curve,
    Norm,
    Pool,
    activate,
    batch_moments,
)
from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.mode import Rule, Shortcuts
from bistable_dl.models.acceleration.rules.convolutions import Filtered

_SHORTEST_ROW = 8


class Activated(NamedTuple):
    """A contiguous ``x`` under a norm and a curve."""

    x: Tensor
    norm: Norm = Norm()
    curve: Curve = Curve()

    def compute(self) -> Tensor:
        return activate(*self, NO_POOL)

    def deferred(self, mode: Shortcuts, existing: Deferred | None = None) -> Deferred:
        shape = self.x.shape
        deferred = mode.defer(self.x, shape, strides_of(shape)) if existing is None else existing
        return deferred.stand_for(self, self.compute, (self.x, self.norm.weight, self.norm.bias))


def _suits(mode: Shortcuts, x: Tensor, least: int) -> bool:
    if not (is_dense(x) and take(x) and x.dim() > 2 and x.is_contiguous()):
        return False
    count, shape = x.numel(), x.shape
    enough = count > 0 if mode.always else count >= _SHORTEST_ROW * shape[0] * shape[1] > 0
    return enough and mode.pays(count, least)


def batch_norm(
    mode: Shortcuts,
    input: Tensor,
    running_mean: Any,
    running_var: Any,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor | None:
    tracked = running_mean is not None
    given = [x for x in (running_mean, running_var, weight, bias) if x is not None]
    if not (
        input.dim() > 2
        and tracked == (running_var is not None)
        and (tracked or training)
        and not (tracked and (running_mean.requires_grad or running_var.requires_grad))
        and all(is_like(input, x, input.shape[1:2]) and x.is_contiguous() for x in given)
        and input.numel() > input.shape[1]
        and eps > 0
    ):
        return None
    filtered = recipe_of(input)
    if type(filtered) is Filtered and filtered.axes[1] == 1 and not any(filtered.padding):
        arrays = running_mean, running_var, weight, bias
        return _normalise_banks(mode, input, filtered, arrays, training, momentum, eps)
    x = settled(input)
    if x.dim() == 3 and is_dense(x) and x.stride(2) == 1:
        x = x.contiguous()  # a causal convolution's result, cut short; torch's would be contiguous
    if not _suits(mode, x, 4_000):
        return None
    if training:
        moments = batch_moments(x, running_mean, running_var, momentum, eps)
    else:
        moments = torch.stack([running_mean, (running_var + eps).rsqrt()])
    return Activated(x, Norm(moments, weight, bias, bool(training), eps)).deferred(mode)


def _normalise_banks(
    mode: Shortcuts, x: Tensor, filtered: Filtered, arrays: Sequence[Any], *settings: Any
) -> Tensor:
    banks, start = [], 0
    for bank in filtered.banks:
        own, whole = slice(start, start := start + bank.taps.shape[0]), len(filtered.banks) == 1
        mean, variance, weight, bias = (a if a is None or whole else a[own] for a in arrays)
        banks.append(bank.normalised((mean, variance), weight, bias, *settings))
    last = not x.is_contiguous() and (
        x.is_contiguous(memory_format=torch.channels_last) or is_channels_last(x)
    )
    return filtered._replace(banks=tuple(banks)).deferred(mode, x.shape, strides_of(x.shape, last))


def _bend(mode: Shortcuts, input: Any, curve: Curve, inplace: bool) -> Tensor | None:
    recipe = recipe_of(input)
    if type(recipe) is Activated and recipe.curve == Curve():
        return recipe._replace(curve=curve).deferred(mode, input if inplace else None)
    x = settled(input)
    # Alone, only the exponential is faster than torch's.
    if inplace or not curve.alpha or not _suits(mode, x, 40_000):
        return None
    return Activated(x, curve=curve).deferred(mode)


def elu(mode: Shortcuts, input: Tensor, alpha: float = 1, inplace: bool = False) -> Tensor | None:
    return _bend(mode, input, Curve(float(alpha), 0.0), inplace)


def leaky_relu(
    mode: Shortcuts, input: Tensor, negative_slope: float = 0.01, inplace: bool = False
) -> Tensor | None:
    return _bend(mode, input, Curve(0.0, float(negative_slope)), inplace)


def relu(mode: Shortcuts, input: Tensor, inplace: bool = False) -> Tensor | None:
    return _bend(mode, input, Curve(0.0, 0.0), inplace)


@functools.lru_cache(maxsize=1024)
def _pool_of(
    n_axes: int, shape: tuple[int, ...], size: Any, stride: Any, padding: Any
) -> tuple[Pool | None, int]:
    """The pool and its axis, if it is valid and runs along the axis that is last in memory."""
    given = [v if isinstance(v, tuple) else (v,) for v in (size, stride or size, padding)]
    settings = [v * n_axes if len(v) == 1 else v for v in given]
    if len(shape) != n_axes + 2 or any([*map(type, v)] != [int] * n_axes for v in settings):
        return None, 0
    pools, axis = list(map(Pool, *settings)), 2 if shape[-1] == 1 else n_axes + 1
    pool = pools.pop(axis - 2)
    valid = min(pool.size, pool.stride) > 0 and 0 <= 2 * pool.padding <= pool.size
    return pool if valid and pools in ([], [NO_POOL]) and pool.count(
        shape[axis]
    ) > 0 else None, axis


def avg_pool(
    n_axes: int,
    mode: Shortcuts,
    input: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Tensor | None:
    settings = [tuple(v) if type(v) is list else v for v in (kernel_size, stride, padding)]
    pool, axis = _pool_of(n_axes, input.shape, *settings)
    if pool is None or ceil_mode or divisor_override is not None or is_channels_last(input):
        return None
    if pool.padding and not count_include_pad:
        return None
    recipe = recipe_of(input)
    if type(recipe) is not Activated:
        recipe = Activated(settled(input))
        if not _suits(mode, recipe.x, 10_000):
            return None
    return activate(*recipe, pool, axis)


RULES: dict[Any, Rule] = {
    functional.batch_norm: batch_norm,
    functional.elu: elu,
    functional.leaky_relu: leaky_relu,
    functional.relu: relu,
    functional.avg_pool1d: functools.partial(avg_pool, 1),
    functional.avg_pool2d: functools.partial(avg_pool, 2),
}
