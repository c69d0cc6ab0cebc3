"""Restarts in lockstep as batched torch operations, for any device.

Each round makes one attempt for every restart still running. The host reads the device once a
round, to learn which restarts moved and which have finished; those leave the batch.
"""

import math
from collections.abc import Generator, Iterator

import torch
from torch import Tensor

from bistable_dl.optim.options import MAX_DAMPING, MIN_DAMPING
from bistable_dl.optim.restarts.jacobian import Architecture, outputs, outputs_and_jacobian
from bistable_dl.optim.restarts.outcome import Examples, Finished, Problem
from bistable_dl.optim.steps import Linearised, damped_step, linearise, next_damping, times


def plan(problem: Problem, memory: float) -> tuple[int, int]:
    """Return how many restarts go in a batch and how many trials in a chunk, for these bytes.

    The chunk does not depend on the number of restarts, so neither does the order of any sum.
    """
    x, p, n = problem.train.x, problem.n_params, problem.n_residuals
    per_trial = x.shape[2] * (sum(problem.sizes) + 4 * max(problem.sizes))
    per_trial += (2 + problem.sizes[-1]) * p
    numbers = memory / x.element_size()
    chunk = int(max(1, min(len(x), numbers / 16 / per_trial)))
    system = 5 * min(n, p) ** 2 + (4 * n * p if n < p else 0) + 3 * n
    return int(max(1, numbers / (chunk * per_trial + system))), chunk


def run(problem: Problem, starts: Finished, memory: float) -> Generator[Finished, None, None]:
    """Fit the restarts on from where they stand, and yield each finished batch."""
    (batch, chunk), x = plan(problem, memory), problem.train.x
    for rows in torch.arange(len(starts.restart), device="cpu").split(batch):
        record = Finished._make(
            field.to(x if field.is_floating_point() else x.device) for field in starts.rows(rows)
        )
        _fit(problem, record, chunk)
        yield Finished._make(field.cpu() for field in record)


def _squared_error(weights: Tensor, net: Architecture, examples: Examples, chunk: int) -> Tensor:
    parts = [outputs(weights, net, x) for x in examples.x.split(chunk)]
    return (torch.cat(parts, dim=1) - examples.targets.flatten()).square().sum(1)


def _linearise(problem: Problem, net: Architecture, weights: Tensor, chunk: int) -> Linearised:
    def pieces() -> Iterator[tuple[Tensor, Tensor]]:
        for x, targets in zip(*(part.split(chunk) for part in problem.train), strict=True):
            values, jacobian = outputs_and_jacobian(weights, net, x)
            yield jacobian, values - targets.flatten()

    if problem.n_residuals < problem.n_params:
        return linearise(*(torch.cat(parts, dim=1) for parts in zip(*pieces(), strict=True)))
    count, p = weights.shape
    gram, gradient = weights.new_zeros(count, p, p), torch.zeros_like(weights)
    for jacobian, residuals in pieces():
        gram.baddbmm_(jacobian.mT, jacobian)
        gradient += times(jacobian.mT, residuals)
    return Linearised(gram, gradient, weights.new_empty(count, 0, p), weights.new_empty(count, 0))


def _note(
    problem: Problem, net: Architecture, record: Finished, rows: Tensor, weights: Tensor, chunk: int
) -> None:
    """Record that these restarts have reached new weights, and keep those unless earlier win."""
    step = record.n_iter[rows]
    keep = torch.ones_like(rows, dtype=torch.bool)
    if problem.validation is not None:
        squares = _squared_error(weights, net, problem.validation, chunk)
        error = (squares / problem.validation.targets.numel()).sqrt()
        record.validation_curves[rows, step] = error
        if problem.options.patience is not None:
            keep = (step <= 1) | (error < record.validation_curves[rows, record.kept_iter[rows]])
    record.kept_iter[rows] = torch.where(keep, step, record.kept_iter[rows])
    record.weights[rows] = torch.where(keep.unsqueeze(1), weights, record.weights[rows])


@torch.no_grad()
def _fit(problem: Problem, record: Finished, chunk: int) -> None:
    options, decay = problem.options, problem.options.weight_decay
    weights, coordinates = record.position.clone(), problem.coordinates
    net = Architecture(problem.sizes, [weights.new_tensor(basis) for basis in coordinates.bases])
    metric = weights.new_tensor(coordinates.metric)
    rows = torch.arange(len(weights), device=weights.device)
    squares = _squared_error(weights, net, problem.train, chunk)
    damping, growth = record.damping.clone(), record.growth.clone()
    moved = torch.ones_like(rows, dtype=torch.bool)
    system = None
    while True:
        steps = record.n_iter[rows]
        error = (squares / problem.n_residuals).sqrt()
        record.curves[rows, steps] = error
        running = (steps < options.max_iter) & (error > options.error_goal)
        running &= damping <= MAX_DAMPING
        # Patience is judged a round late, which spares a second reading of the device.
        running &= steps - moved.long() - record.kept_iter[rows] < (options.patience or math.inf)
        has_moved, is_running = torch.stack([moved, running]).cpu()
        if has_moved.any():
            fresh = _positions(has_moved, rows)
            _note(problem, net, record, rows[fresh], weights[fresh], chunk)
        if not is_running.any():
            return
        if not is_running.all():
            stay = _positions(is_running, rows)
            rows, weights, squares, damping, growth = (
                values[stay] for values in (rows, weights, squares, damping, growth)
            )
            system = system and Linearised._make(field[stay] for field in system)
            has_moved = has_moved[is_running]
        if system is None or has_moved.all():
            system = _linearise(problem, net, weights, chunk)
        elif has_moved.any():
            fresh = _positions(has_moved, rows)
            for field, new in zip(
                system, _linearise(problem, net, weights[fresh], chunk), strict=True
            ):
                field[fresh] = new

        step, predicted = damped_step(system, weights, damping.unsqueeze(1) * metric, decay)
        attempt = weights + step
        attempt_squares = _squared_error(attempt, net, problem.train, chunk)
        # A fall within rounding does not count, or a fit would never converge.
        fall = squares * (1 - torch.finfo(squares.dtype).eps) - attempt_squares
        fall -= decay * (step * (weights + attempt)).sum(1)
        patient = record.n_iter[rows] - record.kept_iter[rows] < (options.patience or math.inf)
        fall = torch.where(step.any(1) & patient, fall, 0)
        damping, growth = next_damping(options.rule, damping, growth, fall, predicted)
        damping, moved = damping.clamp_min(MIN_DAMPING), fall > 0
        weights = torch.where(moved.unsqueeze(1), attempt, weights)
        squares = torch.where(moved, attempt_squares, squares)
        record.position[rows], record.damping[rows], record.growth[rows] = weights, damping, growth
        record.n_iter[rows] += moved
        record.n_attempts[rows] += patient


def _positions(mask: Tensor, like: Tensor) -> Tensor:
    """Indices from a mask on the host. A mask on the device would be another synchronisation."""
    return mask.nonzero().squeeze(1).to(like.device, non_blocking=True)
