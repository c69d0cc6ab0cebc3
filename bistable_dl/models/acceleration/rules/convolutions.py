"""Rules for convolutions: those that begin, extend or resolve a bank of filters, and the rest."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.bank import Bank
from bistable_dl.models.acceleration.convolution import (
    best_block,
    convolve_in_blocks,
    most_products,
)
from bistable_dl.models.acceleration.deferred import (
    Deferred,
    has_channels_last,
    is_dense,
    is_like,
    laid_out,
    recipe_of,
    settled,
    strides_of,
)
from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.kernels.dense import convolve_rows
from bistable_dl.models.acceleration.kernels.filters import filter_rows
from bistable_dl.models.acceleration.mode import Rule, Shortcuts

_TIME_LAST, _TIME_FIRST = (0, 1, 2, 3), (0, 1, 3, 2)
_SHORTEST_ROW = 12


class Filtered(NamedTuple):
    """Banks, one after another. ``axes`` permutes their ``(batch, filters, channels, times)``.

    ``padding`` is zeros that were put around the result in time.
    """

    banks: tuple[Bank, ...]
    axes: tuple[int, ...]
    padding: tuple[int, int] = (0, 0)

    def compute(self) -> Tensor:
        parts = [bank.compute() for bank in self.banks]
        whole = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return (functional.pad(whole, self.padding) if any(self.padding) else whole).permute(
            self.axes
        )

    def deferred(self, mode: Shortcuts, shape: Sequence[int], strides: Sequence[int]) -> Deferred:
        sources = [x for bank in self.banks for x in (bank.signal.x, bank.taps, bank.shift)]
        return mode.defer(sources[0], shape, strides).stand_for(self, self.compute, sources)


class _Convolution(NamedTuple):
    """A valid convolution of stride 1, and its result's layout. A 1-D one has a first axis of 1."""

    weight: Tensor
    bias: Tensor | None
    groups: int
    kernel: tuple[int, ...]
    padding: tuple[tuple[int, int], ...]
    dilation: tuple[int, ...]
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def runs_along(self, axis: int) -> bool:
        """Whether it treats all positions on the other axis alike, and apart."""
        return self.kernel[3 - axis] == 1 and self.padding[3 - axis] == (0, 0)


@functools.lru_cache(maxsize=1024)
def _geometry(n_axes: int, of_input: Any, of_weight: Any, groups: int, *settings: Any) -> Any:
    """The last fields of a ``_Convolution``, from the shapes and strides and the settings."""

    def pair(value: Any, filler: int) -> tuple[int, ...]:
        values = value if isinstance(value, tuple) else (value,)
        return (filler,) * (2 - n_axes) + values * (n_axes if len(values) == 1 else 1)

    given, weights, (stride, padding, dilation) = of_input[0], of_weight[0], settings
    steps = pair(dilation, 1)
    if not (
        len(given) == len(weights) == n_axes + 2
        and min(*given, *weights, *steps) > 0
        and given[1] == weights[1] * groups
        and not weights[0] % groups
        and pair(stride, 1) == (1, 1)
        and len(steps) == 2
    ):
        return None
    kernel, sizes = (1, *weights[2:])[-2:], (1, *given[2:])[-2:]
    spans = [(size - 1) * step for size, step in zip(kernel, steps, strict=True)]
    if padding == "same":
        pads = tuple((span // 2, span - span // 2) for span in spans)
    else:
        pads = tuple((p, p) for p in pair(0 if padding == "valid" else padding, 0))
    if len(pads) != 2 or not all(type(left) is int and left >= 0 for left, _ in pads):
        return None
    sizes = tuple(n + sum(pad) - span for n, pad, span in zip(sizes, pads, spans, strict=True))
    if min(sizes) < 1 or (n_axes == 1 and of_weight[1] != strides_of(weights)):
        return None
    shape = (given[0], weights[0], *sizes[-n_axes:])
    last = has_channels_last(*of_input) or has_channels_last(*of_weight)
    return kernel, pads, steps, shape, strides_of(shape, last)


def _understood(
    n_axes: int,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> _Convolution | None:
    if not (
        (type(input) is Deferred or is_dense(input))
        and input.dtype in (torch.float32, torch.float64)
        and is_like(input, weight)
        and (bias is None or is_like(input, bias, weight.shape[:1]))
    ):
        return None
    settings = [tuple(v) if type(v) is list else v for v in (stride, padding, dilation)]
    layouts = (input.shape, input.stride()), (weight.shape, weight.stride())
    geometry = _geometry(n_axes, *layouts, groups, *settings)
    return geometry and _Convolution(weight, bias, groups, *geometry)


def conv1d(mode: Shortcuts, input: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    conv = _understood(1, input, *args, **kwargs)
    return conv and _in_time(mode, settled(input), conv)


def conv2d(mode: Shortcuts, input: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    conv, filtered = _understood(2, input, *args, **kwargs), recipe_of(input)
    if conv is None:
        return None
    if type(filtered) is Filtered and filtered.axes[:2] == (0, 1) and conv.dilation == (1, 1):
        for step in (_mix, _filter_again):
            if (result := step(mode, filtered, conv)) is not None:
                return result
    x = settled(input)
    for rule in (_begin, _across_and_in_time, _in_time) if x.shape[1] == 1 else (_in_time,):
        if (result := rule(mode, x, conv)) is not None:
            return result
    return None


def _begin(mode: Shortcuts, x: Tensor, conv: _Convolution) -> Tensor | None:
    """Put off a bank of filters over several channels."""
    axis = 3 if conv.runs_along(3) else 2
    if not (
        conv.runs_along(axis)
        and conv.dilation == (1, 1)
        and min(conv.weight.shape[axis], x.shape[5 - axis], conv.shape[axis]) > 1
        and (mode.always or conv.shape[axis] >= _SHORTEST_ROW)
        and mode.pays(2 * conv.shape[1] * x.numel(), 100_000)
    ):
        return None
    signal = mode.signal(x.squeeze(1) if axis == 3 else x.squeeze(1).transpose(1, 2))
    shift = x.new_zeros(conv.shape[1]) if conv.bias is None else conv.bias
    bank = Bank(signal, conv.padding[axis - 2], conv.weight.flatten(1), shift)
    filtered = Filtered((bank,), _TIME_LAST if axis == 3 else _TIME_FIRST)
    return filtered.deferred(mode, conv.shape, conv.strides)


def _mix(mode: Shortcuts, filtered: Filtered, conv: _Convolution) -> Tensor | None:
    """Resolve banks by a convolution across all their channels."""
    axis, banks = filtered.axes.index(2), filtered.banks
    n_out, per_group = conv.weight.shape[:2]
    if not (
        conv.runs_along(axis)
        and conv.weight.shape[axis] == banks[0].signal.x.shape[1]
        and not any((*conv.padding[axis - 2], *filtered.padding))
        and not any(len(bank.taps) % per_group or (bank.edges and per_group > 1) for bank in banks)
    ):
        return None
    n_filters, n_chans = per_group * conv.groups, conv.weight.shape[axis]
    n_taps = max(bank.taps.shape[1] for bank in banks)
    ours = n_out * (n_chans + n_taps if per_group == 1 else n_chans * n_taps)
    if not mode.always and ours > 2 * n_chans * (n_filters * n_taps + n_out * per_group):
        return None
    weight = conv.weight.flatten(2)
    if len(banks) == 1:
        result = banks[0].mixed(weight, conv.bias)
    else:
        sizes = [len(bank.taps) * n_out // n_filters for bank in banks]
        biases = [None] * len(banks) if conv.bias is None else conv.bias.split(sizes)
        result = torch.cat(list(map(Bank.mixed, banks, weight.split(sizes), biases)), 1)
    return laid_out(result.reshape(conv.shape), conv.strides)


def _filter_again(mode: Shortcuts, filtered: Filtered, conv: _Convolution) -> Tensor | None:
    """Fold a second convolution in time into a bank."""
    axis, bank = filtered.axes.index(3), filtered.banks[0]
    (n_out, per_group), n_taps = conv.weight.shape[:2], conv.weight.shape[axis]
    left, right = map(sum, zip(conv.padding[axis - 2], filtered.padding, strict=True))
    if not (
        conv.runs_along(axis)
        and len(filtered.banks) == 1
        and not bank.edges
        and max(left, right) < n_taps <= bank.inner_length
    ):
        return None
    written = bank.taps.numel() + n_out * per_group * n_taps
    if not mode.always and n_out * (bank.taps.shape[1] + n_taps) > 2 * written:
        return None
    bank = bank.filtered(conv.weight.flatten(2), conv.bias, (left, right), conv.groups)
    return Filtered((bank,), filtered.axes).deferred(mode, conv.shape, conv.strides)


def _across_and_in_time(mode: Shortcuts, x: Tensor, conv: _Convolution) -> Tensor | None:
    """A kernel that spans all channels is a convolution in time, with those as its inputs."""
    axis = 2 if conv.shape[3] == 1 else 3
    across = 5 - axis
    if not (
        conv.kernel[across - 2] == x.shape[across] > 1
        and conv.padding[across - 2] == (0, 0)
        and conv.shape[axis] > 1
    ):
        return None
    kernel = (conv.kernel[0], 1) if axis == 2 else (1, conv.kernel[1])
    conv = conv._replace(weight=conv.weight.transpose(1, across), kernel=kernel)
    return _in_time(mode, x.transpose(1, across), conv)


def _in_time(mode: Shortcuts, x: Tensor, conv: _Convolution) -> Tensor | None:
    """Run a convolution along the axis that is last in memory."""
    shape, weight = x.shape, conv.weight
    axis = 2 if len(shape) == 4 and shape[3] == 1 else 3
    length = shape[-1] if axis == 3 else shape[2]
    (batch, n_out), n_in, n_taps = conv.shape[:2], weight.shape[1], conv.kernel[axis - 2]
    padding, step = conv.padding[axis - 2], conv.dilation[axis - 2]
    rows, out_length = x.numel() // (batch * shape[1] * length), conv.shape[-1 if axis == 3 else 2]
    if not (take(x) and conv.runs_along(axis) and (mode.always or out_length >= _SHORTEST_ROW)):
        return None
    values = batch * n_out * rows * out_length
    if n_in == 1:
        if not mode.pays(2 * values, 4_000):
            return None
        planes = x if axis == 3 else x.flatten(2)
        result = filter_rows(planes, weight.flatten(1), conv.bias, padding, step)
    elif rows > 1:
        return None
    elif conv.groups == 1 and (
        block := best_block(round(batch * mode.scale), n_out, n_in, n_taps, step, out_length)
    ):
        mode.pays(values * n_in * n_taps // 100)
        result = convolve_in_blocks(
            x.flatten(2), weight.flatten(2), conv.bias, padding, step, block
        )
    else:
        products = values * n_in * n_taps * mode.scale * torch.get_num_threads()
        if products > most_products(n_out // conv.groups, n_in) or not mode.pays(values, 2_000):
            return None
        result = convolve_rows(x, weight, conv.bias, padding, step, conv.shape)
    return laid_out(result if result.shape == conv.shape else result.view(conv.shape), conv.strides)


RULES: dict[Any, Rule] = {torch.conv1d: conv1d, torch.conv2d: conv2d}
