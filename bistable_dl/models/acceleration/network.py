"""``accelerate``: when a network takes the shortcuts, and when it runs as written."""

import contextlib
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules import module as global_hooks
from torch.utils._pytree import tree_leaves

from bistable_dl.errors import InputError, check_choice
from bistable_dl.models.acceleration.deferred import settled
from bistable_dl.models.acceleration.mode import Rules, Shortcuts, Weighing, is_plain_autograd
from bistable_dl.models.acceleration.rehearsal import (
    HOOKS,
    difference,
    first_trials,
    is_torchs,
    rehearse,
)
from bistable_dl.models.acceleration.rules import convolutions, dropout, layers, rearranging

Network = TypeVar("Network", bound=nn.Module)

_FOR_ANY = convolutions.RULES | layers.RULES | dropout.RULES
RULES = Rules(_FOR_ANY, _FOR_ANY | rearranging.RULES)
_CHECKED_TRIALS = 8
_thread = threading.local()


def accelerate(module: Network, when: bool | str = "auto") -> Network:
    """Make a network compute the same numbers in a cheaper order.

    Its class, parameters and state dict stay as they are, and its outputs, gradients and running
    statistics within rounding. On its first batch it checks that, and if they differ it warns and
    runs as written.

    Parameters
    ----------
    module : torch.nn.Module
        Any network, or a ``LightningModule`` that holds some. It is changed in place.
    when : "auto" or bool
        ``"auto"`` takes the shortcuts that its arithmetic says will pay, and none on a GPU.
        ``True`` takes all, on any device. ``False`` undoes an earlier call.

    Returns
    -------
    torch.nn.Module
        ``module`` itself.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"accelerate takes a torch.nn.Module, not {type(module).__name__}.")
    setting = str(when).lower()
    check_choice("accelerate", setting, ["auto", "true", "false"])
    for forward in _installed(module):
        forward.remove()
    for network in _entry_points(module) if setting != "false" else ():
        vars(network)["forward"] = _Forward(network, always=setting == "true")
    return module


@contextlib.contextmanager
def accelerated(module: nn.Module, when: bool | str) -> Iterator[list[str]]:
    """``accelerate`` for a while. On leaving, the list holds the reasons why it stepped aside."""
    notes: list[str] = []
    before = _installed(module)
    accelerate(module, when)
    try:
        yield notes
    finally:
        notes += dict.fromkeys(forward.note for forward in _installed(module) if forward.note)
        accelerate(module, False)
        for forward in before:
            vars(forward.module)["forward"] = forward


def takes_shortcuts(module: nn.Module) -> bool:
    """Whether any batch so far has passed the check, and was worth the shortcuts."""
    return any(any(forward.verdicts.values()) for forward in _installed(module))


def warm_up() -> None:
    """Compile the kernels, or load them, so that no fit is charged for it."""
    with torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
        network = nn.Sequential(
            *(nn.Conv2d(1, 2, (1, 3)), nn.BatchNorm2d(2), nn.Conv2d(2, 2, (2, 1), groups=2)),
            nn.BatchNorm2d(2),
        )
        with Shortcuts(RULES, always=True):
            x = network(torch.randn(2, 1, 2, 8)) + 0
            nn.functional.scaled_dot_product_attention(x, x, x, dropout_p=0.5).sum().backward()


def _installed(module: nn.Module) -> list["_Forward"]:
    found = (vars(layer).get("forward") for layer in module.modules())
    return [forward for forward in found if isinstance(forward, _Forward)]


def _entry_points(module: nn.Module) -> Iterator[nn.Module]:
    """The module; and its networks, where Lightning's steps or a container's owner call those."""
    if isinstance(module, torch.jit.ScriptModule):
        return
    runs = type(module).forward is not nn.Module.forward or "forward" in vars(module)
    if runs:
        yield module
    if not runs or hasattr(module, "training_step"):
        for child in module.children():
            if child._modules:
                yield from _entry_points(child)


class _Forward:
    """Takes the place of a module's ``forward``. It is copied and pickled with the module."""

    def __init__(self, module: nn.Module, always: bool) -> None:
        self.module, self.always, self.note = module, always, ""
        self.own = vars(module).get("forward")
        self.verdicts: dict[Any, bool] = {}

    def __getstate__(self) -> dict[str, Any]:
        # A copy may be changed, or be loaded on another machine, so it checks for itself.
        return vars(self) | {"verdicts": {}, "note": ""}

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.own or type(self.module).forward.__get__(self.module)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.__wrapped__)

    @property
    def __code__(self) -> Any:
        """``torch.export`` and ``torch.fx`` read this of a module's ``forward``."""
        return self.__wrapped__.__code__

    def remove(self) -> None:
        del vars(self.module)["forward"]
        if self.own is not None:
            vars(self.module)["forward"] = self.own

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or self.note or getattr(_thread, "inside", False):
            return self.__wrapped__(*args, **kwargs)
        flat = not kwargs and all(type(x) is Tensor for x in args)
        given = args if flat else tree_leaves((args, kwargs))
        tensors = [x for x in given if isinstance(x, Tensor)]
        if not tensors or not self._may_apply(tensors):
            return self.__wrapped__(*args, **kwargs)
        _thread.inside = True
        try:
            training, hooked = _survey(self.module)
            # Whatever may send the network, or the rules, down another path.
            kinds = [
                (x.dtype, x.device, x.requires_grad, x.numel().bit_length() // 3) for x in tensors
            ]
            case = (training, torch.is_grad_enabled(), *kinds)
            if case not in self.verdicts and not any(map(_is_lazy, hooked)):
                self.verdicts[case] = self._check(args, kwargs, (*tensors[0].shape, 1)[0])
            if not self.verdicts.get(case):
                return self.__wrapped__(*args, **kwargs)
            with _real_tensors_for(hooked):
                return self._run(Shortcuts(RULES, self.always), *args, **kwargs)
        finally:
            _thread.inside = False

    def _may_apply(self, tensors: list[Tensor]) -> bool:
        try:
            return (
                all(type(x) in (Tensor, nn.Parameter) and not x.is_nested for x in tensors)
                and all(x.is_cpu or (self.always and not x.is_meta) for x in tensors)
                and is_plain_autograd()
                and not torch.jit.is_tracing()
                and not torch._C._len_torch_dispatch_stack()
                and not any(getattr(global_hooks, f"_global{name}") for name in HOOKS)
            )
        except (AttributeError, TypeError) as error:  # these questions have only private names
            self._step_aside(f"torch {torch.__version__} is not supported ({error})")
            return False

    def _step_aside(self, reason: str) -> None:
        self.note = f"{type(self.module).__name__} runs as written, without acceleration: {reason}."
        warnings.warn(self.note, stacklevel=6)

    def _run(self, mode: Shortcuts, /, *args: Any, **kwargs: Any) -> Any:
        with mode:
            result = self.__wrapped__(*args, **kwargs)
        return settled(result)

    def _check(self, args: Any, kwargs: Any, batch: int) -> bool:
        """Whether the shortcuts pay on this batch, and give what the network itself does."""
        problem = ""
        # The first trials say as much as all, unless the network insists on its batch size.
        for count in sorted({min(batch, _CHECKED_TRIALS), batch}):
            arguments = first_trials((args, kwargs), batch, count)
            mode = Weighing(RULES, self.always, batch / max(count, 1))
            try:
                ours = rehearse(self.module, lambda *a, **k: self._run(mode, *a, **k), *arguments)  # noqa: B023
                if not mode.paid:
                    return False
            except Exception as error:  # it is the network's own if the next rehearsal fails too
                ours, problem = None, f"it failed ({error})"
            try:
                theirs = rehearse(self.module, self.__wrapped__, *arguments)
            except Exception:
                continue
            if ours is not None:
                if (name := difference(ours, theirs)) is None:
                    return True
                problem = f"the {name} differed"
            self._step_aside(f"when that was tried on the first batch, {problem}")
            break
        return False


def _survey(module: nn.Module) -> tuple[int, list[nn.Module]]:
    """Count the layers in training mode, and list those that a hook watches."""
    found: list[nn.Module | None] = [module]
    training, hooked = 0, []
    for layer in found:
        if layer is None:
            continue
        training += layer.training
        found += layer._modules.values()
        if (
            layer._forward_pre_hooks
            or layer._forward_hooks
            or layer._backward_pre_hooks
            or layer._backward_hooks
        ) and not all(is_torchs(hook) for name in HOOKS for hook in getattr(layer, name).values()):
            hooked.append(layer)
    return training, hooked


def _is_lazy(layer: Any) -> bool:
    return isinstance(layer, nn.modules.lazy.LazyModuleMixin) and layer.has_uninitialized_params()  # type: ignore[misc]


@contextlib.contextmanager
def _real_tensors_for(hooked: list[nn.Module]) -> Iterator[None]:
    """Let hooks see real tensors, and the very ones through which the gradient flows."""
    with contextlib.ExitStack() as handles:
        for layer in hooked:
            handles.enter_context(
                layer.register_forward_pre_hook(
                    lambda _, *given: settled(given), prepend=True, with_kwargs=True
                )
            )
            handles.enter_context(
                layer.register_forward_hook(lambda _, __, result: settled(result), prepend=True)
            )
        yield
