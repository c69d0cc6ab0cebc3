"""The torch function mode that offers each operation of a forward pass to a rule."""

import functools
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from bistable_dl.models.acceleration.deferred import Deferred
from bistable_dl.models.acceleration.moments import Signal

Rule = Callable[..., Tensor | None]
"""Takes the mode and an operation's arguments. Returns its result, or ``None`` to leave it be."""


class Rules(NamedTuple):
    """By torch function: the rules for real tensors, and those when an argument is deferred."""

    real: Mapping[Any, Rule]
    deferred: Mapping[Any, Rule]


_ORDINARY = frozenset([Tensor, nn.Parameter, Deferred])
# What torch's Python layer costs us for each operation, in the values that a rule could handle.
_VALUES_PER_CALL = 1000
# Where the rules touch less of a network's work than this, they gain nothing that can be measured.
_LEAST_SHARE = 0.15


class Shortcuts(TorchFunctionMode):
    """Lives for one forward pass.

    With ``always``, a rule acts wherever it can. Without, only where it pays for a batch
    ``scale`` times this one.
    """

    def __init__(self, rules: Rules, always: bool, scale: float = 1) -> None:
        super().__init__()
        self.rules, self.always, self.scale = rules, always, scale
        self.values = 0.0
        self._pending: list[weakref.ref[Deferred]] = []
        self._signals: dict[Any, tuple[Tensor, Signal]] = {}

    def pays(self, values: float, least: float = 0) -> bool:
        """Whether a rule should take on so many values, if it needs ``least`` to gain anything."""
        gained = values * self.scale - least
        self.values += max(gained, 0)
        return self.always or gained > 0

    def defer(self, like: Tensor, shape: Sequence[int], strides: Sequence[int]) -> Deferred:
        deferred = Deferred.of(like, shape, strides)
        self._pending.append(weakref.ref(deferred))
        return deferred

    def signal(self, x: Tensor) -> Signal:
        """One ``Signal`` for all branches that filter ``x``."""
        key = (x.data_ptr(), x.shape, x.stride()) if not x.requires_grad else id(x)
        if key not in self._signals:
            self._signals[key] = x, Signal(x.contiguous())
        return self._signals[key][1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        rule = self.rules[Deferred in types].get(func)
        if rule is not None and _ORDINARY.issuperset(types) and is_plain_autograd():
            with torch._C.DisableTorchFunctionSubclass():
                result = rule(self, *args, **kwargs)
            if result is not None:
                return result
        if self._pending and (_writes(func) or kwargs.get("inplace") or "out" in kwargs):
            self.before_writing(kwargs["out"] if "out" in kwargs else args[0] if args else kwargs)
        return func(*args, **kwargs)

    def before_writing(self, targets: Any) -> None:
        """Compute whatever still has to read tensors that are about to change."""
        if type(targets) is Tensor and targets.dtype is torch.int64:  # a norm counts its batches
            return
        tensors = [targets] if isinstance(targets, Tensor) else tree_leaves(targets)
        written = {_storage(x.settle() if type(x) is Deferred else x) for x in tensors}
        for key, (x, _) in list(self._signals.items()):
            if _storage(x) in written:
                del self._signals[key]
        for deferred in self._waiting():
            if any(x is not None and _storage(x) in written for x in deferred.sources):
                deferred.settle()

    def _waiting(self) -> list[Deferred]:
        waiting = [x for ref in self._pending if (x := ref()) is not None and x.sources]
        # The last reference stays, so that writes go on being watched for the signals' sake.
        self._pending = [weakref.ref(x) for x in waiting] or self._pending[-1:]
        return waiting

    def __exit__(self, kind: Any, *details: Any) -> None:
        super().__exit__(kind, *details)
        # What the network kept for later must not be computed from later weights.
        for deferred in self._waiting() if kind is None else ():
            deferred.settle()


class Weighing(Shortcuts):
    """Also counts all the work of the pass, to say whether the shortcuts are worth taking."""

    calls, computed = 0, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        self.calls += 1
        if type(result) is Tensor and result._base is None and not (args and result is args[0]):
            self.computed += result.numel()
        return result

    @property
    def paid(self) -> bool:
        """Whether the rules gained more than watching cost, and a real share of the work."""
        least = max(_VALUES_PER_CALL * self.calls, _LEAST_SHARE * self.computed * self.scale)
        return self.always or self.values > least


def is_plain_autograd() -> bool:
    """False under autocast, ``torch.func``, forward gradients and gradient checkpoints."""
    return not (
        torch._C._is_any_autocast_enabled()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch._C._autograd._top_saved_tensors_default_hooks(True) is not None
        or not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())
    )


@functools.lru_cache(maxsize=4096)
def _writes(func: Any) -> bool:
    name = getattr(func, "__name__", "").partition(".")[0]
    if name.startswith("__"):
        return name.startswith(("__i", "__set"))
    return name.endswith("_")


def _storage(x: Any) -> int | None:
    if not isinstance(x, Tensor) or not torch._C._has_storage(x):
        return None
    return x.untyped_storage()._cdata
