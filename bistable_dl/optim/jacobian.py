"""Outputs and Jacobians of many RMS networks at once, by hand, on any device.

``weights`` is ``(restarts, parameters)``, each row in the order of ``RMSMLP.parameters()``.
``x`` is ``(trials, channels, times)``. Outputs are ordered by trial, then by output unit.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor


def _layers(weights: Tensor, sizes: Sequence[int]) -> list[tuple[Tensor, Tensor]]:
    counts = [n for inputs, units in pairwise(sizes) for n in (units * inputs, units)]
    parts = weights.split(counts, dim=1)
    return [
        (matrix.unflatten(1, (bias.shape[1], -1)), bias.unsqueeze(2))
        for matrix, bias in zip(parts[::2], parts[1::2], strict=True)
    ]


def _activations(layers: list[tuple[Tensor, Tensor]], x: Tensor) -> list[Tensor]:
    """Each layer's activity as ``(restarts, units, trials * times)``, the input first."""
    samples = x.transpose(0, 1).flatten(1)
    activity = [samples.expand(len(layers[0][0]), -1, -1)]
    for matrix, bias in layers:
        activity.append(torch.baddbmm(bias, matrix, activity[-1]).sigmoid_())
    return activity


def _rms(last: Tensor, n_times: int) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(last.unflatten(2, (-1, n_times)), dim=3)
    return norm / math.sqrt(n_times)


def outputs(weights: Tensor, sizes: Sequence[int], x: Tensor) -> Tensor:
    """Return ``(restarts, trials * outputs)``."""
    return _rms(_activations(_layers(weights, sizes), x)[-1], x.shape[2]).mT.flatten(1)


def outputs_and_jacobian(weights: Tensor, sizes: Sequence[int], x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the outputs, and their ``(restarts, trials * outputs, parameters)`` Jacobian."""
    n_trials, _, n_times = x.shape
    layers = _layers(weights, sizes)
    activity = _activations(layers, x)
    rms = _rms(activity[-1], n_times)
    jacobian = weights.new_empty(len(weights), n_trials, sizes[-1], weights.shape[1])

    def by_trial(values: Tensor) -> Tensor:
        return values.unflatten(2, (n_trials, n_times)).transpose(1, 2)

    # d rms / d output(t) = output(t) / (times * rms), and the logistic's slope is a (1 - a).
    scale = (n_times * rms).clamp_min(1e-18).reciprocal().repeat_interleave(n_times, dim=2)
    last = activity[-1].square() * (1 - activity[-1]) * scale
    for output in range(sizes[-1]):
        delta = torch.zeros_like(last)
        delta[:, output] = last[:, output]
        columns: list[Tensor] = []
        for depth in reversed(range(len(layers))):
            below = activity[depth]
            inputs = by_trial(below) if depth else x
            columns[:0] = (by_trial(delta) @ inputs.mT).flatten(2), by_trial(delta).sum(3)
            if depth:
                delta = (layers[depth][0].mT @ delta).mul_(below).mul_(1 - below)
        jacobian[:, :, output] = torch.cat(columns, dim=2)
    return rms.mT.flatten(1), jacobian.flatten(1, 2)
