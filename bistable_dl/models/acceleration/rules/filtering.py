"""Rules for convolutions, and for the rearrangements that a bank of filters passes through."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.bank import Bank
from bistable_dl.models.acceleration.deferred import (
    Deferred,
    is_channels_last,
    is_like,
    laid_out,
    recipe_of,
    settled,
    strides_of,
)
from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.kernels.filters import filter_rows
from bistable_dl.models.acceleration.mode import Rule, Shortcuts

_TIME_LAST, _TIME_FIRST = (0, 1, 2, 3), (0, 1, 3, 2)
_SHORTEST_ROW = 16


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
    """A valid convolution of stride 1. A 1-D one has a first axis of length 1."""

    weight: Tensor
    bias: Tensor | None
    padding: tuple[tuple[int, int], ...]
    dilation: tuple[int, ...]
    groups: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def runs_along(self, axis: int) -> bool:
        """Whether it treats all positions on the other axis alike, and apart."""
        return self.weight.shape[5 - axis] == 1 and not any(self.padding[3 - axis])


def _pair(value: Any, n_axes: int, filler: int) -> tuple[int, ...]:
    values = tuple(value) if isinstance(value, Sequence) else (value,)
    return (filler,) * (2 - n_axes) + values * (n_axes if len(values) == 1 else 1)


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
    steps = _pair(dilation, n_axes, 1)
    if not (
        (type(input) is Deferred or is_like(input, input))
        and is_like(input, weight)
        and input.dim() == weight.dim() == n_axes + 2
        and input.dtype in (torch.float32, torch.float64)
        and input.numel() * weight.numel()
        and (bias is None or is_like(input, bias, weight.shape[:1]))
        and input.shape[1] == weight.shape[1] * groups
        and not len(weight) % groups
        and _pair(stride, n_axes, 1) == (1, 1)
        and len(steps) == 2
        and min(steps) > 0
    ):
        return None
    weight = weight if n_axes == 2 else weight[:, :, None]
    spans = [(size - 1) * step for size, step in zip(weight.shape[2:], steps, strict=True)]
    if padding == "same":
        pads = tuple((span // 2, span - span // 2) for span in spans)
    else:
        pads = tuple((p, p) for p in _pair(0 if padding == "valid" else padding, n_axes, 0))
    if len(pads) != 2 or not all(type(left) is int and left >= 0 for left, _ in pads):
        return None
    sizes = (1, *input.shape[2:])[-2:]
    sizes = tuple(n + sum(pad) - span for n, pad, span in zip(sizes, pads, spans, strict=True))
    last = is_channels_last(input) or is_channels_last(weight)
    if min(sizes) < 1 or (last and n_axes == 1):
        return None
    shape = (input.shape[0], len(weight), *sizes[-n_axes:])
    return _Convolution(weight, bias, pads, steps, groups, shape, strides_of(shape, last))


def conv1d(mode: Shortcuts, input: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    conv = _understood(1, input, *args, **kwargs)
    return conv and _in_time(mode, settled(input)[:, :, None], conv)


def conv2d(mode: Shortcuts, input: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    conv, filtered = _understood(2, input, *args, **kwargs), recipe_of(input)
    if conv is None:
        return None
    if type(filtered) is Filtered and filtered.axes[:2] == (0, 1) and conv.dilation == (1, 1):
        for step in (_mix, _filter_again):
            if (result := step(mode, filtered, conv)) is not None:
                return result
    x = settled(input)
    result = _begin(mode, x, conv)
    return _in_time(mode, x, conv) if result is None else result


def _begin(mode: Shortcuts, x: Tensor, conv: _Convolution) -> Tensor | None:
    """Put off a bank of filters over several channels."""
    axis = 3 if conv.runs_along(3) else 2
    if not (
        x.shape[1] == 1
        and conv.runs_along(axis)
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


def _in_time(mode: Shortcuts, x: Tensor, conv: _Convolution) -> Tensor | None:
    """Run a depthwise convolution along the axis that is last in memory."""
    axis = 2 if x.shape[3] == 1 else 3
    if not (
        take(x)
        and conv.runs_along(axis)
        and conv.weight.shape[1] == 1
        and (mode.always or x.shape[axis] >= _SHORTEST_ROW)
        and mode.pays(2 * x.numel() * conv.shape[1] // conv.groups, 4_000)
    ):
        return None
    x = x.flatten(2)[:, :, None] if axis == 2 else x
    result = filter_rows(
        x, conv.weight.flatten(1), conv.bias, conv.padding[axis - 2], conv.dilation[axis - 2]
    )
    return laid_out(result if result.shape == conv.shape else result.view(conv.shape), conv.strides)


def cat(mode: Shortcuts, tensors: Sequence[Tensor], dim: int = 0, **others: Any) -> Tensor | None:
    parts = [recipe_of(x) for x in tensors]
    if others or not parts or any(type(part) is not Filtered for part in parts):
        return None
    shape = list(tensors[0].shape)
    if (
        dim not in (1, -3)
        or any(part.axes[1] != 1 or part[1:] != parts[0][1:] for part in parts)
        or any(x.shape[2:] != tensors[0].shape[2:] or x.shape[0] != shape[0] for x in tensors)
        or len({(x.dtype, x.device) for x in tensors}) > 1
    ):
        return None
    shape[1] = sum(x.shape[1] for x in tensors)
    joined = parts[0]._replace(banks=tuple(bank for part in parts for bank in part.banks))
    return joined.deferred(mode, shape, strides_of(shape, all(map(is_channels_last, tensors))))


def pad(
    shortcuts: Shortcuts, input: Tensor, pad: Sequence[int], mode: str = "constant", value: Any = 0
) -> Tensor | None:
    filtered = recipe_of(input)
    if type(filtered) is not Filtered or mode != "constant" or value or any(filtered.padding):
        return None
    axis, amounts = filtered.axes.index(3), [*pad, *[0] * (8 - len(pad))]
    left, right = amounts[6 - 2 * axis : 8 - 2 * axis]
    if len(pad) not in (2, 4, 6, 8) or min(amounts) < 0 or not 0 < left + right == sum(amounts):
        return None
    shape = [n + (left + right) * (i == axis) for i, n in enumerate(input.shape)]
    padded = filtered._replace(padding=(left, right))
    return padded.deferred(shortcuts, shape, strides_of(shape, is_channels_last(input)))


def permute(mode: Shortcuts, input: Any, *order: Any, dims: Any = None) -> Tensor | None:
    if type(recipe_of(input)) is not Filtered:
        return None
    order = dims or (order[0] if len(order) == 1 else order)
    if not isinstance(order, Sequence) or sorted(i + 4 * (i < 0) for i in order) != [0, 1, 2, 3]:
        return None
    order = tuple(order)
    filtered = input.recipe._replace(axes=tuple(input.recipe.axes[i] for i in order))
    view = mode.defer(input, [input.shape[i] for i in order], [input.stride(i) for i in order])
    view.base = input
    return view.stand_for(filtered, lambda: input.settle().permute(order), input.sources)


def transpose(mode: Shortcuts, input: Tensor, dim0: int, dim1: int) -> Tensor | None:
    if type(recipe_of(input)) is not Filtered or not {dim0, dim1} <= set(range(-4, 4)):
        return None
    order = [0, 1, 2, 3]
    order[dim0], order[dim1] = order[dim1], order[dim0]
    return permute(mode, input, order)


def contiguous(mode: Shortcuts, input: Any, **others: Any) -> Tensor | None:
    if type(recipe_of(input)) is not Filtered or others:
        return None
    if input.is_contiguous():
        return input
    return input.recipe.deferred(mode, input.shape, strides_of(input.shape))


RULES: dict[Any, Rule] = {
    torch.conv1d: conv1d,
    torch.conv2d: conv2d,
    torch.cat: cat,
    torch.concat: cat,
    functional.pad: pad,
    torch.permute: permute,
    Tensor.permute: permute,
    torch.transpose: transpose,
    Tensor.transpose: transpose,
    Tensor.contiguous: contiguous,
}
