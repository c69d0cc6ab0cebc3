"""Running a network without leaving a trace, to see whether two ways of computing it agree."""

import contextlib
import copy
import random
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from bistable_dl.models.checked_backward import CheckedBackward

HOOKS = "_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks"


def is_torchs(hook: Any) -> bool:
    """Weight norm, spectral norm and pruning are hooks that set a weight and look at nothing."""
    return type(hook).__module__.startswith("torch.nn.utils.")


class Outcome(NamedTuple):
    outputs: list[Tensor | None]
    gradients: list[Tensor | None]
    state: list[Tensor | None]
    random_state: Tensor


def rehearse(module: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Outcome:
    """Run ``forward`` and its backward pass on copies of the arguments and the module's state."""
    copies = _Copies()
    with _random_state_kept(tree_leaves((args, kwargs))), copies.inside(module):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = forward(*copies.of(args), **copies.of(kwargs))
        outputs = list(_tensors(result))
        ends = [x for x in outputs if x.requires_grad]
        gradients: Any = []
        if ends and copies.leaves:
            generator = torch.Generator().manual_seed(0)
            weights = [torch.randn(x.shape, generator=generator, device="cpu").to(x) for x in ends]
            with CheckedBackward():
                gradients = torch.autograd.grad(ends, copies.leaves, weights, allow_unused=True)
        outputs = [x.detach() for x in outputs]
        return Outcome([*outputs], [*gradients], [*module.buffers()], torch.get_rng_state())


def _tensors(value: Any) -> Iterator[Tensor]:
    for leaf in tree_leaves(value):
        if isinstance(leaf, Tensor):
            yield leaf
        elif hasattr(leaf, "__dataclass_fields__"):
            yield from _tensors([getattr(leaf, name) for name in leaf.__dataclass_fields__])


def difference(ours: Outcome, theirs: Outcome) -> str | None:
    """Name the first thing that differs by more than rounding."""
    if not ours.random_state.equal(theirs.random_state):
        return "random numbers"
    # Gradients get more room: a value that rounds to the other side of a ReLU changes them.
    for name, a, b, tolerance in (
        ("outputs", ours.outputs, theirs.outputs, 1e-3),
        ("gradients", ours.gradients, theirs.gradients, 2e-2),
        ("running statistics", ours.state, theirs.state, 1e-3),
    ):
        # What is zero but for rounding, as a bias's gradient before a norm, is held to the rest.
        sizes = [_size(x) for x in b if x is not None and x.is_floating_point()]
        least = (1e-2 if name == "gradients" else 1e-3) * max(sizes, default=0)
        if len(a) != len(b) or not all(
            _close(x, y, tolerance, least) for x, y in zip(a, b, strict=True)
        ):
            return name
    return None


def _size(x: Tensor) -> float:
    return float(x.detach().nan_to_num(0, 0, 0).norm())


def _close(a: Tensor | None, b: Tensor | None, tolerance: float, least: float) -> bool:
    if a is None or b is None:
        return a is b
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    a, b = a.to_dense(), b.to_dense()
    if not (a.is_floating_point() or a.is_complex()):
        return a.equal(b)
    return a.isfinite().equal(b.isfinite()) and _size(a - b) <= tolerance * (_size(b) + least)


class _Copies:
    """Copies tensors, generators and plain containers, and keeps what was shared shared."""

    def __init__(self) -> None:
        self.leaves: list[Tensor] = []
        self._made: dict[int, Any] = {}

    def of(self, value: Any) -> Any:
        if type(value) in (dict, OrderedDict):
            return type(value)((key, self.of(item)) for key, item in value.items())
        if type(value) in (list, tuple):
            return type(value)(map(self.of, value))
        if not isinstance(
            value, Tensor | torch.Generator | np.random.Generator | np.random.RandomState
        ):
            return value
        if id(value) not in self._made:
            made = self._tensor(value) if isinstance(value, Tensor) else copy.deepcopy(value)
            self._made[id(value)] = made
        return self._made[id(value)]

    def _tensor(self, x: Tensor) -> Tensor:
        leaf = x.detach().clone()
        if isinstance(x, nn.Parameter):
            leaf = nn.Parameter(leaf, x.requires_grad)
        if not x.requires_grad or not torch.is_grad_enabled():
            return leaf
        self.leaves.append(leaf.requires_grad_())
        return leaf if x.is_leaf else leaf.clone()

    @contextlib.contextmanager
    def inside(self, module: nn.Module) -> Iterator[None]:
        """Give every layer copies of its attributes, and none of the user's hooks."""
        saved = [(vars(layer), dict(vars(layer))) for layer in module.modules()]
        try:
            for attributes, originals in saved:
                attributes.update(self.of(originals))
                for name in HOOKS:
                    kept = [item for item in originals[name].items() if is_torchs(item[1])]
                    attributes[name] = OrderedDict(kept)
            yield
        finally:
            for attributes, originals in saved:
                attributes.clear()
                attributes.update(originals)


@contextlib.contextmanager
def _random_state_kept(values: list[Any]) -> Iterator[None]:
    devices = {x.device for x in values if isinstance(x, Tensor) and not x.is_cpu}
    kind = next(iter(devices)).type if devices else "cuda"
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(list(devices), device_type=kind):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def first_trials(arguments: Any, batch: int, count: int) -> Any:
    """Shorten every tensor whose first axis is as long as the batch."""
    return tree_map(
        lambda x: x[:count] if isinstance(x, Tensor) and x.shape[:1] == (batch,) else x, arguments
    )
