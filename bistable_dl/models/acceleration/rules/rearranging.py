"""Rules for the rearrangements that a bank of filters passes through uncomputed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.deferred import is_channels_last, recipe_of, strides_of
from bistable_dl.models.acceleration.mode import Rule, Shortcuts
from bistable_dl.models.acceleration.rules.convolutions import Filtered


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
    return joined.deferred(
        mode, shape, strides_of(tuple(shape), all(map(is_channels_last, tensors)))
    )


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
    return padded.deferred(shortcuts, shape, strides_of(tuple(shape), is_channels_last(input)))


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
    torch.cat: cat,
    torch.concat: cat,
    functional.pad: pad,
    torch.permute: permute,
    Tensor.permute: permute,
    torch.transpose: transpose,
    Tensor.transpose: transpose,
    Tensor.contiguous: contiguous,
}
