"""Calling a kernel from torch, and handing back to torch the derivatives that no kernel has."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from bistable_dl._jit.cache import compiled

MOST_THREADS = 4
_entries: dict[Callable[..., None], Callable[..., None]] = {}


def run(function: Callable[..., None], *arguments: Tensor | int | float | None) -> None:
    """Call a kernel. A tensor arrives as its address, so it must be contiguous; ``None`` as 0.

    The first call fixes which arguments are integers and which are floats.
    """
    values = [x.data_ptr() if isinstance(x, Tensor) else 0 if x is None else x for x in arguments]
    if function not in _entries:
        _entries[function] = compiled(function, *values)
    _entries[function](*values)


def is_ordinary(grad: Tensor) -> bool:
    """Whether a backward pass wants plain first derivatives: no graph of them, and no batch."""
    return not torch.is_grad_enabled() and torch._C._has_storage(grad)


def gradients_by_torch(
    ctx: Any, plain: Callable[..., Tensor], inputs: Sequence[Tensor | None], grad: Tensor
) -> tuple[Tensor | None, ...]:
    """The backward pass of ``plain(*inputs)``, which are an autograd function's first arguments."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, lest the gradient of one input take in its effect on another.
        aliases = [None if x is None else x.view_as(x) for x in inputs]
        wanted = [x for x, needed in zip(aliases, ctx.needs_input_grad, strict=False) if needed]
        found = iter(torch.autograd.grad(plain(*aliases), wanted, grad, create_graph=again))  # type: ignore[arg-type]
    return tuple(next(found) if needed else None for needed in ctx.needs_input_grad)


def take(x: Tensor) -> bool:
    """Whether the kernels can work on ``x``, and should: they have one thread to torch's many."""
    return x.is_cpu and x.dtype == torch.float32 and torch.get_num_threads() <= MOST_THREADS
