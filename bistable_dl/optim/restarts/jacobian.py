"""Outputs and Jacobians of many RMS networks at once, by hand, on any device.

``weights`` is ``(restarts, parameters)`` in the ``Coordinates`` that ``bases`` belong to, and
``x`` is ``(trials, channels, times)``. Outputs are ordered by trial, then by output unit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Architecture(NamedTuple):
    """Units of each layer, the input first; and each layer's basis, on the device."""

    sizes: Sequence[int]
    bases: Sequence[Tensor]


def _layers(weights: Tensor, net: Architecture) -> list[Tensor]:
    """Each layer as ``(restarts, units, inputs + 1)``, the bias last."""
    counts = [units * len(basis) for units, basis in zip(net.sizes[1:], net.bases, strict=True)]
    return [
        part.unflatten(1, (-1, len(basis))) @ basis.mT
        for part, basis in zip(weights.split(counts, dim=1), net.bases, strict=True)
    ]


def _activations(layers: list[Tensor], x: Tensor) -> list[Tensor]:
    """Each layer's activity as ``(restarts, units, trials * times)``, the input first."""
    samples = x.transpose(0, 1).flatten(1)
    activity = [samples.expand(len(layers[0]), -1, -1)]
    for layer in layers:
        activity.append(torch.baddbmm(layer[..., -1:], layer[..., :-1], activity[-1]).sigmoid_())
    return activity


def _rms(last: Tensor, n_times: int) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(last.unflatten(2, (-1, n_times)), dim=3)
    return norm / math.sqrt(n_times)


def outputs(weights: Tensor, net: Architecture, x: Tensor) -> Tensor:
    """Return ``(restarts, trials * outputs)``."""
    return _rms(_activations(_layers(weights, net), x)[-1], x.shape[2]).mT.flatten(1)


def outputs_and_jacobian(weights: Tensor, net: Architecture, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the outputs, and their ``(restarts, trials * outputs, parameters)`` Jacobian."""
    n_trials, _, n_times = x.shape
    layers = _layers(weights, net)
    activity = _activations(layers, x)
    rms = _rms(activity[-1], n_times)
    jacobian = weights.new_empty(len(weights), n_trials, net.sizes[-1], weights.shape[1])

    def by_trial(values: Tensor) -> Tensor:
        return values.unflatten(2, (n_trials, n_times)).transpose(1, 2)

    # d rms / d output(t) = output(t) / (times * rms), and the logistic's slope is a (1 - a).
    scale = (n_times * rms).clamp_min(1e-18).reciprocal().repeat_interleave(n_times, dim=2)
    last = activity[-1].square() * (1 - activity[-1]) * scale
    for output in range(net.sizes[-1]):
        delta = torch.zeros_like(last)
        delta[:, output] = last[:, output]
        columns: list[Tensor] = []
        for depth in reversed(range(len(layers))):
            below, deltas = activity[depth], by_trial(delta)
            inputs = by_trial(below) if depth else x
            slopes = torch.cat([deltas @ inputs.mT, deltas.sum(3, keepdim=True)], dim=3)
            columns.insert(0, (slopes @ net.bases[depth]).flatten(2))
            if depth:
                delta = (layers[depth][..., :-1].mT @ delta).mul_(below).mul_(1 - below)
        jacobian[:, :, output] = torch.cat(columns, dim=2)
    return rms.mT.flatten(1), jacobian.flatten(1, 2)
