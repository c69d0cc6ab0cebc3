"""A stand-in for a GPU: tensors that claim to be on it, and refuse to mix with the CPU's.

The numbers stay on the CPU. The claim is a mark on a tensor's storage, and a function mode
enforces it, because ``nn.Parameter``, ``Module.to`` and ``torch.func`` would drop a subclass.
It sees what Python calls, so not the inside of a backward pass.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from bistable_dl.training import gpus

# Only the first argument of these decides the device.
_MAY_MIX = {"copy_", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}
_READS = {"item", "tolist", "__bool__", "__float__", "__int__"}


class WrongDeviceError(AssertionError):
    pass


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.is_away = torch.device(device).type != "cpu"
        return generator


def _draws_on_the_cpu(kwargs):
    generator = kwargs.get("generator")
    return generator is not None and not getattr(generator, "is_away", False)


def _storage(x):
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x.untyped_storage()


def _away(x):
    with torch._C.DisableTorchFunction():
        return getattr(_storage(x), "is_away", False)


def _tensors(*values):
    return [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]


def _marked(result):
    with torch._C.DisableTorchFunction():
        for x in _tensors(result):
            _storage(x).is_away = True
    return result


class OtherDevice(TorchFunctionMode):
    """`counts` has the calls on the device, and the reads from it that would make a GPU wait."""

    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(function, "__name__", "")
        if name in ("__get__", "__set__"):
            return self._attribute(function, function.__self__.__name__, *args)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, args, kwargs)
        if name == "pin_memory":
            return args[0]
        kwargs.pop("pin_memory", None)
        if kwargs.get("device") is not None and name != "_parse_to":
            return self._make(function, args, kwargs)
        tensors = _tensors(args, kwargs)
        if name in _MAY_MIX:
            tensors = tensors[:1]
        elif name in ("__getitem__", "__setitem__") and _away(args[0]):
            # An index may be on the CPU, and so may a value that is copied into a plain slice.
            tensors = _tensors(args[0], args[2:] if _tensors(args[1]) else ())
        if not any(map(_away, tensors)):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise WrongDeviceError(f"a tensor on {self.device} was handed to NumPy")
        if any(x.ndim and not _away(x) for x in tensors) or _draws_on_the_cpu(kwargs):
            raise WrongDeviceError(f"{name} got arguments on both cpu and {self.device}")
        self.counts["reads" if name in _READS else "calls"] += 1
        return self._placed(function(*args, **kwargs))

    def _attribute(self, function, name, x, *value):
        if value or not _away(x):
            return function(x, *value)
        claims = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
        return claims[name] if name in claims else _marked(function(x))

    def _placed(self, result):
        if self.device.type == "mps" and any(x.dtype == torch.float64 for x in _tensors(result)):
            raise WrongDeviceError("mps has no float64")
        return _marked(result)

    def _make(self, function, args, kwargs):
        away = torch.device(kwargs["device"]).type == self.device.type
        if away and _draws_on_the_cpu(kwargs):
            raise WrongDeviceError(f"a generator of the cpu cannot draw on {self.device}")
        result = function(*args, **kwargs | ({"device": "cpu"} if away else {}))
        if isinstance(result, torch.Tensor) and away != _away(result):
            result = result.clone()  # it may share its memory with an argument
        return self._placed(result) if away else result

    def _move(self, name, args, kwargs):
        x, *rest = args
        if name in ("cpu", "cuda"):
            away, dtype = name == "cuda", x.dtype
        elif rest and isinstance(rest[0], torch.Tensor):
            away, dtype = _away(rest[0]), rest[0].dtype
        else:
            parsed = {key: value for key, value in kwargs.items() if key != "copy"}
            device, dtype, *_ = torch._C._nn._parse_to(*rest, **parsed)
            away = _away(x) if device is None else device.type == self.device.type
        self.counts["reads"] += _away(x) and not away
        layout = kwargs.get("memory_format") or torch.preserve_format
        copy = kwargs.get("copy", False) or away != _away(x)
        moved = x.to(dtype or x.dtype, copy=copy, memory_format=layout)
        return self._placed(moved) if away else moved


def _backend(kind):
    """What torch and Lightning ask of a machine that has one such device."""
    from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator

    def nothing(*arguments, **keywords):
        return None

    generator = torch.default_generator
    shared = {"get_rng_state": lambda device=None: generator.get_state(), "empty_cache": nothing}
    shared |= {"set_rng_state": nothing, "synchronize": nothing, "manual_seed": nothing}
    lightning = {"is_available": lambda *_: True, "setup_device": nothing, "teardown": nothing}
    lightning["parse_devices"] = lambda *_: [0]
    lightning["get_parallel_devices"] = lambda *_: [torch.device(kind, 0)]
    if kind == "mps":
        available = {"is_available": lambda: True}
        return {torch.mps: shared, torch.backends.mps: available, MPSAccelerator: lightning}
    card = SimpleNamespace(name="Stand-in", total_memory=2**34)
    cuda = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "get_device_name": lambda device=None: card.name,
        "get_device_properties": lambda device=None: card,
        "mem_get_info": lambda device=None: (card.total_memory, card.total_memory),
        "get_rng_state_all": list,
        "default_generators": (torch.Generator(),),
        **dict.fromkeys(("init", "set_device", "set_rng_state_all"), nothing),
    }
    unseen = {"current_accelerator": nothing}  # optimizers would ask its stream about graphs
    return {torch.cuda: shared | cuda, torch.accelerator: unseen, CUDAAccelerator: lightning}


@contextmanager
def other_device(kind="cuda"):
    """Inside the block, this machine has one device of the kind, `cuda` or `mps`."""
    with ExitStack() as stack:
        for holder, names in _backend(kind).items():
            stack.enter_context(mock.patch.multiple(holder, **names))
        stack.enter_context(mock.patch.object(torch, "Generator", _Generator))
        gpus.cuda_problem.cache_clear()
        stack.callback(gpus.cuda_problem.cache_clear)
        yield stack.enter_context(OtherDevice(kind))
