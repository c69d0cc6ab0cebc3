"""Residuals, normal equations and the damped step, compiled. The algebra is ``steps.py``'s."""

import math
from typing import Any, NamedTuple

from bistable_dl._jit.simd import LANES, Pointer, at, kernel, load, multiply, store
from bistable_dl.optim.restarts.numba_engine.linalg import (
    add_gram,
    add_rows,
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    dot_rows,
    scale,
    solve,
    transpose,
)
from bistable_dl.optim.restarts.numba_engine.network import (
    Network,
    Signals,
    rotate_slopes,
    run_block,
    set_weights,
)


class Point(NamedTuple):
    """Some weights and what follows from them. Residuals are ordered by block, output and lane."""

    weights: Any
    residuals: Any
    jacobian: Any


class Solver(NamedTuple):
    """One thread's normal equations."""

    dual: bool
    """Whether to solve with ``J J'``. Jacobians are then stored transposed."""
    size: int
    ld: int
    """Order of the system, and the row distance of all its matrices."""
    length: int
    """Padded length of a vector of parameters."""
    chunk: int
    """Blocks that a Jacobian holds. If the trials have more, the system is built in turns."""
    decay: float
    metric: Any
    ridge: Any
    gradient: Any
    step: Any
    gram: Any
    factor: Any
    scaled: Any
    rhs: Any


@kernel
def _errors(net: Network, signals: Signals, block: int, residuals: Pointer) -> float:
    """Write a block's residuals, and replace ``net.squares`` with what scales its slopes."""
    outputs, squares = net.sizes[net.n_layers], 0.0
    for output in range(outputs):
        for lane in range(LANES):
            trial, row, residual, factor = block * LANES + lane, output * LANES + lane, 0.0, 0.0
            if trial < signals.n_trials:
                rms = math.sqrt(net.squares[row] / signals.n_times)
                residual = rms - signals.targets[trial * outputs + output]
                factor = 1 / max(signals.n_times * rms, 1e-18)
            residuals[row], net.squares[row] = residual, factor
            squares += residual * residual
    return squares


@kernel
def _store_slopes(net: Network, s: Solver, place: int, jacobian: Pointer) -> None:
    """Make the slopes of the last block the ``place``-th block of the Jacobian."""
    outputs = net.sizes[net.n_layers]
    for output in range(outputs):
        row, factors = (place * outputs + output) * LANES, load(net.squares, output * LANES)
        slopes = rotate_slopes(net, output)
        target, ld = (at(jacobian, row), s.ld) if s.dual else (slopes, LANES)
        for p in range(net.n_params):
            store(target, p * ld, multiply(load(slopes, p * LANES), factors))
        if not s.dual:
            transpose(slopes, net.n_params, LANES, LANES, at(jacobian, row * s.ld), s.ld)


@kernel
def evaluate(
    net: Network, s: Solver, signals: Signals, point: Point, slopes: bool, bound: float
) -> float:
    """Fill in the point's residuals, and return their squares' sum or give up past ``bound``.

    With ``slopes`` it also takes the Jacobian. Unless that is dual it goes into ``s.gram`` and
    ``s.gradient`` a chunk at a time, except for the last chunk, which waits for ``linearise``.
    """
    set_weights(net, point.weights)
    squares, rows = 0.0, net.sizes[net.n_layers] * LANES
    for block in range(signals.n_blocks):
        run_block(net, signals, block, slopes)
        squares += _errors(net, signals, block, at(point.residuals, block * rows))
        if squares > bound:
            break
        if slopes:
            if block and not block % s.chunk:
                _add_chunk(net, s, point, block - s.chunk, block)
            _store_slopes(net, s, block % s.chunk, point.jacobian)
    return squares


@kernel
def _add_chunk(net: Network, s: Solver, point: Point, first: int, end: int) -> None:
    rows = net.sizes[net.n_layers] * LANES
    count, residuals = (end - first) * rows, at(point.residuals, first * rows)
    add_gram(point.jacobian, count, s.size, s.ld, s.gram)
    add_rows(point.jacobian, count, s.ld, residuals, s.gradient)


@kernel
def reset(s: Solver) -> None:
    """Empty the normal equations."""
    clear(s.gram, 0 if s.dual else s.size * s.ld)
    clear(s.gradient, s.length)


@kernel
def linearise(net: Network, s: Solver, n_blocks: int, point: Point) -> None:
    """Complete the normal equations at a point that has been evaluated with slopes."""
    if s.dual:
        dot_rows(point.jacobian, net.n_params, s.ld, point.residuals, s.gradient)
    else:
        _add_chunk(net, s, point, (n_blocks - 1) // s.chunk * s.chunk, n_blocks)
    add_scaled(s.decay, point.weights, s.gradient, 0, s.length)


@kernel
def damped_step(n_params: int, s: Solver, point: Point, damping: float) -> bool:
    """Solve for ``s.step``; false if the factorisation fails."""
    if s.dual:
        copy(point.residuals, s.rhs, s.ld)
        for p in range(n_params):
            s.ridge[p] = s.decay + damping * s.metric[p]
            s.step[p] = -s.decay / s.ridge[p] * point.weights[p]
            row = p * s.ld
            scale(1 / math.sqrt(s.ridge[p]), at(point.jacobian, row), at(s.scaled, row), 0, s.ld)
        if s.decay:
            add_rows(point.jacobian, n_params, s.ld, s.step, s.rhs)
        clear(s.factor, s.size * s.ld)
        add_gram(s.scaled, n_params, s.size, s.ld, s.factor)
    else:
        scale(-1.0, s.gradient, s.rhs, 0, s.ld)
        copy(s.gram, s.factor, s.size * s.ld)
    for i in range(s.size):
        s.factor[i * s.ld + i] += 1.0 if s.dual else s.decay + damping * s.metric[i]
    if not cholesky(s.factor, s.size, s.ld):
        return False
    solve(s.factor, s.size, s.ld, s.rhs)
    if s.dual:
        for p in range(n_params):
            s.step[p] -= dot(at(point.jacobian, p * s.ld), s.rhs, s.ld) / s.ridge[p]
    else:
        copy(s.rhs, s.step, s.length)
    return True
