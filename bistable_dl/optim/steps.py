"""The algebra of one Levenberg-Marquardt attempt, for a batch of problems on any device.

The loss is ``|r|^2 + decay |w|^2``. Nothing here reads a value back from the device.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Linearised(NamedTuple):
    """The normal equations at some weights; each field has the batch first.

    With fewer residuals than parameters, ``gram`` is empty. Otherwise it is ``J' J``, and
    ``jacobian`` and ``residuals`` are empty, since they are not needed again.
    """

    gram: Tensor
    gradient: Tensor
    jacobian: Tensor
    residuals: Tensor


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Batched matrix-vector product."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def linearise(jacobian: Tensor, residuals: Tensor) -> Linearised:
    """Keep what the smaller normal system needs of ``(batch, n, p)`` and ``(batch, n)``."""
    gradient = times(jacobian.mT, residuals)
    if jacobian.shape[1] < jacobian.shape[2]:
        return Linearised(jacobian[:, :0], gradient, jacobian, residuals)
    return Linearised(jacobian.mT @ jacobian, gradient, jacobian[:, :0], residuals[:, :0])


def damped_step(
    system: Linearised, weights: Tensor, damping: Tensor, decay: float
) -> tuple[Tensor, Tensor]:
    """Solve ``(J'J + diag(decay + damping)) step = -(J'r + decay w)``.

    ``damping`` is ``(batch, 1)``, or has a column for each parameter. Returns the step and the
    fall in loss that the linear model predicts. Where the factorisation fails the step is zero,
    which is never accepted, so the damping rises.
    """
    ridge, gradient = damping + decay, system.gradient + decay * weights
    if system.jacobian.shape[1]:
        # The push-through identity: a system with a row for each residual gives the same step.
        scaled = system.jacobian / ridge.unsqueeze(1)
        shrink = decay / ridge * weights
        rhs = system.residuals - times(system.jacobian, shrink)
        solution, failed = _solve(scaled @ system.jacobian.mT, 1.0, rhs)
        step = -shrink - times(scaled.mT, solution)
    else:
        step, failed = _solve(system.gram.clone(), ridge, -gradient)
    step = torch.where(((failed == 0) & step.isfinite().all(1)).unsqueeze(1), step, 0)
    return step, (step * (damping * step - gradient)).sum(1)


def _solve(matrix: Tensor, ridge: Tensor | float, rhs: Tensor) -> tuple[Tensor, Tensor]:
    matrix.diagonal(dim1=1, dim2=2).add_(ridge)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, rhs.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1), failed


def next_damping(
    rule: str, damping: Tensor, growth: Tensor, fall: Tensor, predicted: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the damping after an attempt, and its growth factor for the next rejection."""
    accepted = fall > 0
    if rule == "plain":
        return torch.where(accepted, damping / 10, damping * 10), growth
    # Nielsen's rule: the closer the fall is to the predicted one, the less damping.
    gain = (fall / predicted).nan_to_num(0.0).clamp(0, 1)
    factor = torch.where(accepted, (1 - (2 * gain - 1) ** 3).clamp_min(1 / 3), growth)
    return damping * factor, torch.where(accepted, 2.0, 2 * growth)
