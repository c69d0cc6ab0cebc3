"""A backward pass that does not take oneDNN's gradients of a convolution on trust.

torch's CPU convolutions run in oneDNN, which gets a few shapes wrong without a word. In torch 2.14
on AVX-512, one is the weight gradient of a kernel that spans an input 14 to 19 wide: the first
layer of braindecode's shallow and deep networks on the 10-20 system.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_BACKWARD = torch.ops.aten.convolution_backward.default
_PROBED_TRIALS = 4
_is_sound: dict[str, bool] = {}


class CheckedBackward(TorchDispatchMode):
    """Tries each new shape of convolution both ways, and runs a faulty one without oneDNN."""

    found_fault = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is _BACKWARD and not types and not _may_trust(args[:3], args[3:]):
            self.found_fault = True
            with _without_onednn():
                return func(*args)
        return func(*args, **kwargs or {})


class Vigil:
    """Checks a fit's first backward pass, and the later ones only if that met a fault."""

    def __init__(self) -> None:
        self._needed = True

    @contextmanager
    def backward(self) -> Iterator[None]:
        if not self._needed:
            yield
            return
        mode = CheckedBackward()
        with mode:
            yield
        self._needed = mode.found_fault


@contextmanager
def _without_onednn() -> Iterator[None]:
    backend: Any = torch.backends.mkldnn
    before, backend.enabled = backend.enabled, False
    try:
        yield
    finally:
        backend.enabled = before


def _may_trust(tensors: Sequence[Tensor], settings: Sequence[Any]) -> bool:
    """The answer comes from random numbers, so it is the same whichever fit asks first."""
    grad, x, weight = tensors
    if not (x.is_cpu and x.dtype == torch.float32):
        return True
    like = grad[:_PROBED_TRIALS], x[:_PROBED_TRIALS], weight
    key = repr([[(each.shape, each.stride()) for each in like], settings])
    if key not in _is_sound:
        generator = torch.Generator().manual_seed(0)
        probes = [torch.empty_like(each).normal_(generator=generator) for each in like]
        found = _BACKWARD(*probes, *settings)
        with _without_onednn():
            expected = _BACKWARD(*probes, *settings)
        _is_sound[key] = all(
            (a - b).norm() <= 1e-2 * b.norm()
            for a, b, wanted in zip(found, expected, settings[-1], strict=True)
            if wanted
        )
    return _is_sound[key]
