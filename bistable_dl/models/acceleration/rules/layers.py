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
    is_like,
    recipe_of,
    settled,
    strides_of,
)
from bistable_dl.models.acceleration.kernels.activation import (
    Curve,
    Norm,
    Pool,
    activate,
    batch_moments,
)
from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.mode import Rule, Shortcuts
from bistable_dl.models.acceleration.rules.filtering import Filtered

_LEAST_VALUES = 8_000
_SHORTEST_ROW = 8


class Activated(NamedTuple):
    """A contiguous ``x`` under a norm and a curve."""

    x: Tensor
    norm: Norm = Norm()
    curve: Curve = Curve()

    def compute(self) -> Tensor:
        return activate(*self, Pool())

    def deferred(self, mode: Shortcuts, existing: Deferred | None = None) -> Deferred:
        shape = self.x.shape
        deferred = mode.defer(self.x, shape, strides_of(shape)) if existing is None else existing
        return deferred.stand_for(self, self.compute, (self.x, self.norm.weight, self.norm.bias))


def _suits(mode: Shortcuts, x: Tensor) -> bool:
    return (
        is_like(x, x)
        and take(x)
        and x.dim() > 2
        and x.numel() > 0
        and x.is_contiguous()
        and (mode.always or x.numel() >= _SHORTEST_ROW * x.shape[0] * x.shape[1])
        and mode.pays(x.numel(), _LEAST_VALUES)
    )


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
        mean, var = running_mean, running_var
        if training:
            means, variances = zip(*(bank.moments(eps) for bank in filtered.banks), strict=True)
            mean, var = _joined(means), _joined(variances)
        if training and tracked:
            count = input.numel() // len(mean)
            # Through ``data``, since torch's own norm does not count this as a change either.
            running_mean.data.lerp_(mean.detach(), momentum)
            running_var.data.lerp_(var.detach() * (count / (count - 1)), momentum)
        gain = (var + eps).rsqrt() if weight is None else (var + eps).rsqrt() * weight
        offset = -mean * gain if bias is None else torch.addcmul(bias, mean, gain, value=-1)
        return _scaled(mode, input, filtered, gain, offset)
    x = settled(input)
    if not _suits(mode, x):
        return None
    if training:
        moments = batch_moments(x, running_mean, running_var, momentum, eps)
    else:
        moments = torch.stack([running_mean, (running_var + eps).rsqrt()])
    return Activated(x, Norm(moments, weight, bias, bool(training), eps)).deferred(mode)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _scaled(mode: Shortcuts, x: Tensor, filtered: Filtered, gain: Tensor, offset: Tensor) -> Tensor:
    sizes = [len(bank.taps) for bank in filtered.banks]
    gains, offsets = ((v,) if len(sizes) == 1 else v.split(sizes) for v in (gain, offset))
    banks = tuple(b.scaled(g, o) for b, g, o in zip(filtered.banks, gains, offsets, strict=True))
    last = not x.is_contiguous() and (
        x.is_contiguous(memory_format=torch.channels_last) or is_channels_last(x)
    )
    return filtered._replace(banks=banks).deferred(mode, x.shape, strides_of(x.shape, last))


def _bend(mode: Shortcuts, input: Any, curve: Curve, inplace: bool) -> Tensor | None:
    recipe = recipe_of(input)
    if type(recipe) is Activated and recipe.curve == Curve():
        return recipe._replace(curve=curve).deferred(mode, input if inplace else None)
    x = settled(input)
    # Alone, only the exponential is faster than torch's.
    if inplace or not curve.alpha or not _suits(mode, x):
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
    settings = [
        tuple(v) * (n_axes if len(v) == 1 else 1) if isinstance(v, Sequence) else (v,) * n_axes
        for v in (kernel_size, kernel_size if stride in (None, (), []) else stride, padding)
    ]
    if ceil_mode or divisor_override is not None or input.dim() != n_axes + 2:
        return None
    if any(len(v) != n_axes or any(type(i) is not int for i in v) for v in settings):
        return None
    pools = list(map(Pool, *settings))
    axis = 2 if input.shape[-1] == 1 else n_axes + 1
    pool = pools.pop(axis - 2)
    if not (
        pools in ([], [Pool()])
        and (count_include_pad or not pool.padding)
        and min(pool.size, pool.stride) > 0
        and 0 <= 2 * pool.padding <= pool.size
        and pool.count(input.shape[axis]) > 0
        and not is_channels_last(input)
    ):
        return None
    recipe = recipe_of(input)
    if type(recipe) is not Activated:
        recipe = Activated(settled(input))
        if not _suits(mode, recipe.x):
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
