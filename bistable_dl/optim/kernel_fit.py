"""One whole restart in compiled code. It takes the same steps as ``batched.py``."""

import math
from typing import Any, NamedTuple

from bistable_dl.optim.kernel_linalg import (
    add_gram,
    add_rows,
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    dot_rows,
    solve,
    transpose,
)
from bistable_dl.optim.kernel_network import Network, Signals, fold, run_block
from bistable_dl.optim.kernel_simd import (
    FLUSH_DENORMALS,
    LANES,
    Pointer,
    at,
    kernel,
    load,
    multiply,
    pointers,
    store,
    swap_float_mode,
)
from bistable_dl.optim.options import FIRST_DAMPING, MAX_DAMPING, MIN_DAMPING


class Solver(NamedTuple):
    """One thread's normal equations. Residuals are ordered by block, output and lane."""

    dual: bool
    """Whether to solve with ``J J'``, the Jacobian being stored transposed."""
    size: int
    ld: int
    """Order of the system, and the row distance of ``gram``, ``factor`` and the Jacobians."""
    length: int
    """Padded length of a vector of parameters."""
    n_blocks: int
    chunk: int
    """Blocks that a Jacobian holds. With fewer than ``n_blocks`` the system is built in turns."""
    jacobian: Any
    next_jacobian: Any
    residuals: Any
    next_residuals: Any
    gram: Any
    factor: Any
    rhs: Any
    weights: Any
    next_weights: Any
    gradient: Any
    step: Any


class Run(NamedTuple):
    """One restart's settings, and where its results go."""

    max_iter: int
    plain: bool
    decay: float
    error_goal: float
    patience: int
    """Zero for none."""
    cancelled: Any
    """A flag that another thread may raise."""
    weights: Any
    """The first weights, and in the end the kept ones."""
    curve: Any
    validation_curve: Any


@kernel
def _errors(net: Network, signals: Signals, block: int, residuals: Pointer) -> float:
    """Write a block's residuals, and replace ``net.squares`` with what scales its slopes."""
    outputs, squares = net.sizes[net.n_layers], 0.0
    for output in range(outputs):
        for lane in range(LANES):
            trial, row, residual, scale = block * LANES + lane, output * LANES + lane, 0.0, 0.0
            if trial < signals.n_trials:
                rms = math.sqrt(net.squares[row] / signals.n_times)
                residual = rms - signals.targets[trial * outputs + output]
                scale = 1 / max(signals.n_times * rms, 1e-18)
            residuals[row], net.squares[row] = residual, scale
            squares += residual * residual
    return squares


@kernel
def _store_slopes(net: Network, solver: Solver, place: int, jacobian: Pointer) -> None:
    """Make the slopes of the last block the ``place``-th block of the Jacobian."""
    outputs = net.sizes[net.n_layers]
    for output in range(outputs):
        row, scale = (place * outputs + output) * LANES, load(net.squares, output * LANES)
        slopes = at(net.slopes, output * net.n_params * LANES)
        target, ld = (at(jacobian, row), solver.ld) if solver.dual else (slopes, LANES)
        for p in range(net.n_params):
            store(target, p * ld, multiply(load(slopes, p * LANES), scale))
        if not solver.dual:
            transpose(slopes, net.n_params, LANES, LANES, at(jacobian, row * solver.ld), solver.ld)


@kernel
def _evaluate(
    net: Network,
    signals: Signals,
    solver: Solver,
    weights: Pointer,
    first: int,
    end: int,
    residuals: Pointer,
    jacobian: Pointer,
    slopes: bool,
    bound: float,
) -> float:
    """Return the squared error of some blocks, giving up as soon as it passes ``bound``."""
    fold(net, weights)
    squares, rows = 0.0, net.sizes[net.n_layers] * LANES
    for block in range(first, end):
        run_block(net, signals, weights, block, slopes)
        squares += _errors(net, signals, block, at(residuals, block * rows))
        if squares > bound:
            break
        if slopes:
            _store_slopes(net, solver, block - first, jacobian)
    return squares


@kernel
def _step(
    net: Network,
    s: Solver,
    weights: Pointer,
    residuals: Pointer,
    jacobian: Pointer,
    damping: float,
    decay: float,
) -> bool:
    """As ``steps.damped_step``, into ``s.step``. False if the factorisation fails."""
    ridge = damping + decay
    if not cholesky(s.gram, ridge, s.size, s.ld, s.factor):
        return False
    clear(s.step, s.length)
    if not s.dual:
        add_scaled(-1.0, s.gradient, s.step, 0, s.length)
        solve(s.factor, s.size, s.ld, s.step)
        return True
    copy(residuals, s.rhs, s.ld)
    if decay:
        add_scaled(-decay / ridge, weights, s.step, 0, s.length)
        add_rows(jacobian, net.n_params, s.ld, s.step, s.rhs)
    solve(s.factor, s.size, s.ld, s.rhs)
    for p in range(net.n_params):
        s.step[p] -= dot(at(jacobian, p * s.ld), s.rhs, s.ld)
    return True


def fit(
    network: Network, training: Signals, held_out: Signals, solver: Solver, settings: Run
) -> tuple[int, int, int]:
    """Run one restart; return its accepted steps, its attempts and the step it keeps."""
    net, train, validation = pointers(network), pointers(training), pointers(held_out)
    s, run = pointers(solver), pointers(settings)
    float_mode = swap_float_mode(FLUSH_DENORMALS)
    weights, residuals, jacobian = s.weights, s.residuals, s.jacobian
    next_weights, next_residuals, next_jacobian = s.next_weights, s.next_residuals, s.next_jacobian
    outputs, whole = net.sizes[net.n_layers], s.chunk >= s.n_blocks
    damping, growth = FIRST_DAMPING, 2.0
    n_iter = n_attempts = kept = 0

    copy(run.weights, weights, s.length)
    squares = _evaluate(net, train, s, weights, 0, s.n_blocks, residuals, jacobian, whole, math.inf)
    while True:
        error = math.sqrt(squares / (train.n_trials * outputs))
        run.curve[n_iter] = error
        if validation.n_trials:
            blocks = (validation.n_trials + LANES - 1) // LANES
            score = _evaluate(
                net, validation, s, weights, 0, blocks, s.rhs, jacobian, False, math.inf
            )
            run.validation_curve[n_iter] = math.sqrt(score / (validation.n_trials * outputs))
        if (
            not run.patience
            or n_iter <= 1
            or run.validation_curve[n_iter] < run.validation_curve[kept]
        ):
            kept = n_iter
            copy(weights, run.weights, s.length)
        if n_iter == run.max_iter or error <= run.error_goal or 0 < run.patience <= n_iter - kept:
            break

        clear(s.gram, s.size * s.ld)
        clear(s.gradient, s.length)
        if s.dual:
            add_gram(jacobian, net.n_params, s.size, s.ld, s.gram)
            dot_rows(jacobian, net.n_params, s.ld, residuals, s.gradient)
        else:
            for first in range(0, s.n_blocks, s.chunk):
                end = min(first + s.chunk, s.n_blocks)
                if not whole:
                    _evaluate(
                        net, train, s, weights, first, end, residuals, jacobian, True, math.inf
                    )
                rows = (end - first) * outputs * LANES
                add_gram(jacobian, rows, s.size, s.ld, s.gram)
                add_rows(jacobian, rows, s.ld, at(residuals, first * outputs * LANES), s.gradient)
        add_scaled(run.decay, weights, s.gradient, 0, s.length)

        fall = 0.0
        while not fall > 0 and damping <= MAX_DAMPING and not run.cancelled[0]:
            n_attempts += 1
            if _step(net, s, weights, residuals, jacobian, damping, run.decay):
                copy(weights, next_weights, s.length)
                add_scaled(1.0, s.step, next_weights, 0, s.length)
                length = dot(s.step, s.step, s.length)
                bound = squares - run.decay * (2 * dot(s.step, weights, s.length) + length)
                # Most attempts succeed, so their Jacobian is taken while the activity is in cache.
                slopes = whole and n_iter + 1 < run.max_iter
                next_squares = _evaluate(
                    net,
                    train,
                    s,
                    next_weights,
                    0,
                    s.n_blocks,
                    next_residuals,
                    next_jacobian,
                    slopes,
                    bound,
                )
                fall = bound - next_squares
            if run.plain:
                damping *= 0.1 if fall > 0 else 10.0
            elif fall > 0:
                predicted = damping * length - dot(s.step, s.gradient, s.length)
                centred = 2 * min(max(fall / predicted, 0.0), 1.0) - 1
                damping, growth = damping * max(1 / 3, 1 - centred * centred * centred), 2.0
            else:
                damping, growth = damping * growth, 2 * growth
            damping = max(damping, MIN_DAMPING)
        if not fall > 0:
            break
        n_iter, squares = n_iter + 1, next_squares
        weights, next_weights = next_weights, weights
        residuals, next_residuals = next_residuals, residuals
        jacobian, next_jacobian = next_jacobian, jacobian

    swap_float_mode(float_mode)
    return n_iter, n_attempts, kept
