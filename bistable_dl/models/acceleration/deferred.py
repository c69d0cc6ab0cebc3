"""A tensor that has not been computed, because the next operation may not need it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

_REAL = frozenset([Tensor, nn.Parameter])
_LEAVES = _REAL | {int, float, bool, str, slice, type(None), type(...)}
_PROPERTIES = Tensor.shape, Tensor.ndim, Tensor.dtype, Tensor.device, Tensor.is_cpu, Tensor.is_cuda
_KNOWN_BEFOREHAND = frozenset(
    [Tensor.dim, Tensor.size, Tensor.numel, Tensor.__len__, Tensor.is_floating_point]
    + [attribute.__get__ for attribute in _PROPERTIES]  # type: ignore[union-attr]
)


class Deferred(Tensor):
    """Has the shape and strides of ``compute()``, and stands for it in any operation.

    ``recipe`` tells a rule that knows a shortcut what it would be. ``sources`` are the tensors
    that ``compute`` reads, and ``base`` is the one of which this is a view.
    """

    _recipe: Any
    _compute: Callable[[], Tensor] | None
    _real: Tensor | None
    sources: Sequence[Tensor | None]
    base: "Deferred | None"
    with_grad: bool

    @staticmethod
    def of(like: Tensor, shape: Sequence[int], strides: Sequence[int]) -> "Deferred":
        self = Tensor._make_wrapper_subclass(
            Deferred, shape, strides, dtype=like.dtype, device=like.device
        )
        self._real, self.base, self.with_grad = None, None, torch.is_grad_enabled()
        return self

    def stand_for(
        self, recipe: Any, compute: Callable[[], Tensor], sources: Sequence[Tensor | None]
    ) -> "Deferred":
        self._recipe, self._compute, self.sources = recipe, compute, sources
        return self

    @property
    def recipe(self) -> Any:
        """``None`` once the values exist, since they may then be changed or watched."""
        if self.with_grad != torch.is_grad_enabled():
            return None
        return None if self.base is not None and self.base.recipe is None else self._recipe

    def settle(self) -> Tensor:
        """Compute it as it would have been at the time."""
        if self._real is None:
            assert self._compute is not None
            with torch._C.DisableTorchFunction(), torch._C._DisableAutocast():
                before = torch.is_grad_enabled()
                torch._C._set_grad_enabled(self.with_grad)
                try:
                    self._real = laid_out(self._compute(), self.stride())
                finally:
                    torch._C._set_grad_enabled(before)
            self._recipe, self._compute, self.sources = None, None, ()
        return self._real

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _KNOWN_BEFOREHAND:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs or {})
        # torch turns forward gradients off inside an autograd function's ``forward``.
        hidden = not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled()
        args, kwargs = settled((args, kwargs or {}), hidden)
        return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = settled((args, kwargs or {}), hidden=True)
        return func(*args, **kwargs)


def settled(value: Any, hidden: bool = False) -> Any:
    """``value`` with real tensors. ``hidden`` says that autograd has seen only the stand-ins."""
    kind = type(value)
    if kind is Deferred:
        value = value.settle()
        if hidden and value.requires_grad:
            raise RuntimeError(
                "an autograd function or compiled code was handed a tensor that accelerate had "
                "put off computing, and would lose its gradient"
            )
        return value
    if kind in _LEAVES:
        return value
    if kind is tuple or kind is list:
        return kind([settled(item, hidden) for item in value])
    if kind is dict:
        return {key: settled(item, hidden) for key, item in value.items()}
    return tree_map_only(Deferred, lambda x: settled(x, hidden), value)


def recipe_of(x: Any) -> Any:
    return x.recipe if type(x) is Deferred else None


def is_dense(x: Any) -> bool:
    return type(x) in _REAL and x.layout is torch.strided and not x.is_nested


def is_like(x: Tensor, other: Any, shape: Sequence[int] | None = None) -> bool:
    """Whether ``other`` is a real, dense tensor of ``x``'s kind, and of that shape."""
    return (
        is_dense(other)
        and other.dtype is x.dtype
        and (other.is_cpu if x.is_cpu else other.device == x.device)
        and (shape is None or other.shape == shape)
    )


def laid_out(x: Tensor, strides: tuple[int, ...]) -> Tensor:
    """``x`` in that memory layout, on which ``view`` and the order of dropout's draws depend."""
    if x.stride() == strides:
        return x
    if all(n == 1 or a == b for n, a, b in zip(x.shape, x.stride(), strides, strict=True)):
        return x.as_strided(x.shape, strides)
    return x.new_empty_strided(x.shape, strides).copy_(x)


def is_channels_last(x: Tensor) -> bool:
    """Whether torch takes ``x`` for channels-last, and so lays out what it computes from it."""
    return has_channels_last(x.shape, x.stride())


@functools.lru_cache(maxsize=1024)
def has_channels_last(shape: tuple[int, ...], strides: tuple[int, ...]) -> bool:
    if len(shape) != 4 or not strides[1]:
        return False
    least = 0
    for axis in (1, 3, 2, 0):
        if strides[axis] < least or (axis == 0 and least == strides[1]):
            return False
        least = strides[axis] * shape[axis]
    return True


@functools.lru_cache(maxsize=1024)
def strides_of(shape: tuple[int, ...], channels_last: bool = False) -> tuple[int, ...]:
    strides, step = [0] * len(shape), 1
    for axis in (1, 3, 2, 0) if channels_last else reversed(range(len(shape))):
        strides[axis], step = step, step * shape[axis]
    return tuple(strides)
