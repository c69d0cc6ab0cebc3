"""One whole restart in compiled code. It takes the same steps as ``torch_engine.py``."""

import math
from typing import Any, NamedTuple

from bistable_dl._jit.simd import FLUSH_DENORMALS, kernel, pointers, swap_float_mode
from bistable_dl.optim.options import MAX_DAMPING, MIN_DAMPING
from bistable_dl.optim.restarts.numba_engine.linalg import add_scaled, copy, dot
from bistable_dl.optim.restarts.numba_engine.network import Network, Signals
from bistable_dl.optim.restarts.numba_engine.solver import (
    Point,
    Solver,
    damped_step,
    evaluate,
    linearise,
    reset,
)

_EPSILON = 2.0**-23
"""A relative fall in loss below this is rounding. Accepting it, a fit would never converge."""


class Run(NamedTuple):
    """One restart's settings, and where its results go."""

    max_iter: int
    plain: bool
    error_goal: float
    patience: int
    """Zero for none."""
    cancelled: Any
    """A flag that another thread may raise."""
    weights: Any
    """The kept weights."""
    position: Any
    """The latest weights, from which the restart goes on."""
    curve: Any
    validation_curve: Any
    validation_residuals: Any


@kernel
def _next_damping(
    run: Run, s: Solver, damping: float, growth: float, fall: float
) -> tuple[float, float]:
    """As ``steps.next_damping``."""
    if run.plain:
        return max(damping * (0.1 if fall > 0 else 10.0), MIN_DAMPING), growth
    if not fall > 0:
        return damping * growth, 2 * growth
    predicted = 0.0
    for p in range(s.length):
        predicted += s.step[p] * (damping * s.metric[p] * s.step[p] - s.gradient[p])
    centred = 2 * min(max(fall / predicted, 0.0), 1.0) - 1
    return max(damping * max(1 / 3, 1 - centred * centred * centred), MIN_DAMPING), 2.0


def fit(
    network: Network,
    solver: Solver,
    training: Signals,
    held_out: Signals,
    first: Point,
    second: Point,
    settings: Run,
    state: tuple[int, int, int, float, float],
) -> tuple[int, int, int, float, float]:
    """Run one restart on from ``state``, and return where that then stands.

    It holds the accepted steps, the attempts, the step that is kept, the damping and its growth.
    """
    net, s, run = pointers(network), pointers(solver), pointers(settings)
    train, validation = pointers(training), pointers(held_out)
    here, there = pointers(first), pointers(second)
    float_mode = swap_float_mode(FLUSH_DENORMALS)
    outputs = net.sizes[net.n_layers]
    # Most attempts succeed, so if the Jacobian fits it is taken while their activity is in cache.
    whole = s.chunk >= train.n_blocks
    n_iter, n_attempts, kept, damping, growth = state

    copy(run.position, here.weights, s.length)
    squares = evaluate(net, s, train, here, whole, math.inf)
    while True:
        error = math.sqrt(squares / (train.n_trials * outputs))
        run.curve[n_iter] = error
        if validation.n_trials:
            point = Point(here.weights, run.validation_residuals, here.jacobian)
            score = evaluate(net, s, validation, point, False, math.inf)
            run.validation_curve[n_iter] = math.sqrt(score / (validation.n_trials * outputs))
        better = run.validation_curve[n_iter] < run.validation_curve[kept]
        if better or n_iter <= 1 or not run.patience:
            kept = n_iter
            copy(here.weights, run.weights, s.length)
        if n_iter == run.max_iter or error <= run.error_goal or 0 < run.patience <= n_iter - kept:
            break

        reset(s)
        if not whole:
            evaluate(net, s, train, here, True, math.inf)
        linearise(net, s, train.n_blocks, here)
        fall, slopes = 0.0, whole and n_iter + 1 < run.max_iter
        while not fall > 0 and damping <= MAX_DAMPING and not run.cancelled[0]:
            n_attempts += 1
            if damped_step(net.n_params, s, here, damping):
                copy(here.weights, there.weights, s.length)
                add_scaled(1.0, s.step, there.weights, 0, s.length)
                growth_of_norm = dot(s.step, here.weights, s.length)
                growth_of_norm += dot(s.step, there.weights, s.length)
                bound = squares * (1 - _EPSILON) - s.decay * growth_of_norm
                next_squares = evaluate(net, s, train, there, slopes, bound)
                fall = bound - next_squares
            damping, growth = _next_damping(run, s, damping, growth, fall)
        if not fall > 0:
            break
        n_iter, squares = n_iter + 1, next_squares
        here, there = there, here

    copy(here.weights, run.position, s.length)
    swap_float_mode(float_mode)
    return n_iter, n_attempts, kept, damping, growth
