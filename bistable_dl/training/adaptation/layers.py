"""Freezing a network's layers, and measuring its batch norms' statistics anew."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from bistable_dl.errors import InputError, listing, suggestion


def batch_norms(network: nn.Module) -> list[_BatchNorm]:
    """Return the layers that normalise by stored statistics."""
    layers = network.modules()
    return [each for each in layers if isinstance(each, _BatchNorm) and each.track_running_stats]


def freeze(network: nn.Module, names: Sequence[str] | str | None, key: str) -> list[str]:
    """Fix the layers or parameters that are named, ``*`` standing for anything, and list them.

    A batch norm among them keeps its statistics too.
    """
    patterns = list(map(str, names)) if isinstance(names, list | tuple) else [names] * bool(names)
    parameters = dict(network.named_parameters())

    def matches(name: str, pattern: Any) -> bool:
        return fnmatchcase(name, str(pattern)) or fnmatchcase(name, f"{pattern}.*")

    for pattern in patterns:
        if not any(matches(name, pattern) for name in parameters):
            layers = dict.fromkeys(name.rpartition(".")[0] or name for name in parameters)
            raise InputError(
                f"{key}={pattern} names nothing in the network.{suggestion(pattern, layers)} "
                f"Its layers: {listing(layers, 40)}."
            )
    fixed = [name for name in parameters if any(matches(name, each) for each in patterns)]
    if fixed and len(fixed) == len(parameters):
        raise InputError(f"{key} names the whole network, which leaves nothing to train.")
    for name in fixed:
        parameters[name].requires_grad_(False)
    norms = batch_norms(network)
    for name, layer in network.named_modules():
        if layer in norms and any(matches(f"{name}.running_mean", each) for each in patterns):
            layer.eval()
    return fixed


def renormalise(network: nn.Module, run: Callable[[], object], share: float) -> None:
    """Move each batch norm's statistics by ``share`` towards those of what ``run`` feeds it.

    A pass for each norm, from the first on, makes them exact: they depend neither on how the
    trials are batched nor on their order.
    """
    waiting = batch_norms(network)
    while waiting and (measured := _first_input(waiting, run)):
        norm, mean, variance = measured
        assert norm.running_mean is not None and norm.running_var is not None
        norm.running_mean.lerp_(mean.to(norm.running_mean), share)
        norm.running_var.lerp_(variance.to(norm.running_var), share)
        waiting.remove(norm)


def _first_input(
    norms: list[_BatchNorm], run: Callable[[], object]
) -> tuple[_BatchNorm, Tensor, Tensor] | None:
    """Return the norm that runs first, with the mean and variance of each feature it is fed."""
    first: list[_BatchNorm] = []
    parts: list[Tensor] = []

    def record(norm: Any, inputs: tuple[Tensor, ...]) -> None:
        first[:] = first or [norm]
        if norm is first[0]:
            x = inputs[0].transpose(0, 1).flatten(1).float()
            variance, mean = torch.var_mean(x, 1, correction=0)
            parts.append(torch.stack([torch.full_like(mean, x.shape[1]), mean, variance]).cpu())

    hooks = [norm.register_forward_pre_hook(record) for norm in norms]
    try:
        run()
    finally:
        for hook in hooks:
            hook.remove()
    if not first:
        return None
    counts, means, variances = torch.stack(parts, 1).double()
    weights = counts / counts.sum(0)
    mean = (weights * means).sum(0)
    return first[0], mean, (weights * (variances + (means - mean).square())).sum(0)
