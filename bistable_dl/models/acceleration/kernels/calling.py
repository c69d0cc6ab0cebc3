"""Calling a kernel from torch, and handing back to torch the derivatives that no kernel has."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from bistable_dl._jit.cache import compiled

MOST_THREADS = 4
_entries: dict[Callable[..., Any], Callable[..., Any]] = {}


def run(function: Callable[..., Any], arrays: Sequence[Tensor | None], *numbers: float) -> Any:
    """Call a kernel. An array arrives as its address, so it must be contiguous; ``None`` as 0.

    The first call fixes which numbers are integers and which are floats.
    """
    addresses = [0 if x is None else x.data_ptr() for x in arrays]
    if function not in _entries:
        _entries[function] = compiled(function, *addresses, *numbers)
    return _entries[function](*addresses, *numbers)


def is_ordinary(grad: Tensor) -> bool:
    """Whether a backward pass wants plain first derivatives: no graph of them, and no batch."""
    return not torch.is_grad_enabled() and torch._C._has_storage(grad)


def gradients_by_torch(
    ctx: Any, plain: Callable[..., Any], inputs: Sequence[Tensor | None], *grads: Tensor
) -> tuple[Tensor | None, ...]:
    """The backward pass of ``plain(*inputs)``, which are an autograd function's first arguments."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, lest the gradient of one input take in its effect on another.
        aliases: list[Any] = [None if x is None else x.view_as(x) for x in inputs]
        wanted = [x for x, needed in zip(aliases, ctx.needs_input_grad, strict=False) if needed]
        outputs = plain(*aliases)
        found = iter(
            torch.autograd.grad(outputs, wanted, grads, create_graph=again, materialize_grads=True)
        )
    return tuple(next(found) if needed else None for needed in ctx.needs_input_grad)


def take(x: Tensor) -> bool:
    """Whether the kernels can work on ``x``, and should: they have one thread to torch's many."""
    return x.is_cpu and x.dtype == torch.float32 and torch.get_num_threads() <= MOST_THREADS
