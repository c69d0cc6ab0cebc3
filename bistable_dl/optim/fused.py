"""Restarts on the CPU through the compiled kernel, each on one thread from start to end."""

import math
import queue
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bistable_dl.optim.kernel_cache import compiled
from bistable_dl.optim.kernel_fit import Run, Solver, fit
from bistable_dl.optim.kernel_linalg import SLAB, padded
from bistable_dl.optim.kernel_network import Network, Signals
from bistable_dl.optim.kernel_simd import LANES
from bistable_dl.optim.outcome import Examples, Finished, Problem

_SPAN = 32
_CACHE_LINE = 64


def _zeros(*shape: int) -> NDArray[np.float32]:
    """A flat array that starts on a cache line."""
    count = math.prod(shape)
    spare = np.zeros(count + _CACHE_LINE // 4, np.float32)
    first = -spare.ctypes.data % _CACHE_LINE // 4
    return spare[first : first + count]


def _blocks(examples: Examples | None) -> int:
    return 0 if examples is None else -(-len(examples.x) // LANES)


def _signals(examples: Examples | None, memory: float) -> Signals:
    """Lay trials out in lanes once if the copy fits; otherwise the kernel does so as it reads."""
    if examples is None:
        return Signals(0, 0, False, _zeros(0), _zeros(0))
    x, targets = examples.x.numpy(), examples.targets.numpy().ravel()
    n_trials, channels, times = x.shape
    shape = (_blocks(examples), times + times % 2, channels + 1, LANES)
    if 4 * math.prod(shape) > memory:
        return Signals(n_trials, times, False, x.ravel(), targets)
    packed = _zeros(*shape).reshape(shape)
    packed[:, :, -1] = 1
    for block, target in enumerate(packed):
        trials = x[block * LANES : (block + 1) * LANES]
        target[:times, :-1, : len(trials)] = trials.T
    return Signals(n_trials, times, True, packed.ravel(), targets)


def _network(problem: Problem) -> Network:
    sizes, p = np.array(problem.sizes, np.intp), problem.n_params
    units_at = LANES * np.cumsum([0, *(sizes[1:] + 1)])
    stride = int(units_at[-1])
    activity, inputs = _zeros(_SPAN, stride), _zeros(_SPAN, sizes[0] + 1, LANES)
    activity[:] = inputs[:] = 1
    return Network(
        n_layers=len(sizes) - 1,
        n_params=p,
        span=_SPAN,
        stride=stride,
        sizes=sizes,
        weights_at=np.cumsum([0, *((sizes[:-1] + 1) * sizes[1:])]),
        units_at=units_at,
        folded=_zeros(p),
        activity=activity,
        deltas=_zeros(_SPAN, stride),
        inputs=inputs,
        squares=_zeros(sizes[-1], LANES),
        slopes=_zeros(sizes[-1], p, LANES),
    )


def _solver(problem: Problem, memory: float) -> Solver:
    p, blocks, block_rows = problem.n_params, _blocks(problem.train), problem.sizes[-1] * LANES
    dual = problem.n_residuals < p
    size = blocks * block_rows if dual else p
    ld, length = padded(size), padded(p)
    # A chunk is whole slabs, so the sums are the same as without chunks.
    chunk = blocks if dual or 4 * blocks * block_rows * ld <= memory else SLAB // LANES
    jacobian = _zeros(p if dual else chunk * block_rows, ld)
    return Solver(
        dual=dual,
        size=size,
        ld=ld,
        length=length,
        n_blocks=blocks,
        chunk=chunk,
        jacobian=jacobian,
        # J'J is all that a rejected attempt needs again, so there the next Jacobian may overwrite.
        next_jacobian=_zeros(p, ld) if dual else jacobian,
        residuals=_zeros(padded(blocks * block_rows)),
        next_residuals=_zeros(padded(blocks * block_rows)),
        gram=_zeros(size, ld),
        factor=_zeros(size, ld),
        rhs=_zeros(max(ld, _blocks(problem.validation) * block_rows)),
        weights=_zeros(length),
        next_weights=_zeros(length),
        gradient=_zeros(length),
        step=_zeros(length),
    )


def _order(sizes: Sequence[int]) -> NDArray[np.intp]:
    """For each of the kernel's parameters, its place among the model's."""
    parts, first = [], 0
    for inputs, units in pairwise(sizes):
        matrix = first + np.arange(units * inputs).reshape(units, inputs)
        parts.append(np.column_stack([matrix, first + matrix.size + np.arange(units)]).ravel())
        first += matrix.size + units
    return np.concatenate(parts)


class Worker:
    """The memory of one thread, used for one restart after another."""

    def __init__(
        self, problem: Problem, train: Signals, validation: Signals, memory: float
    ) -> None:
        options = problem.options
        self.network, self.solver = _network(problem), _solver(problem, memory)
        self.order = _order(problem.sizes)
        self.run = Run(
            max_iter=int(options.max_iter),
            plain=options.rule == "plain",
            decay=float(options.weight_decay),
            error_goal=float(options.error_goal),
            patience=int(options.patience or 0),
            cancelled=np.zeros(1, np.intp),
            weights=_zeros(self.solver.length),
            curve=_zeros(options.max_iter + 1),
            validation_curve=_zeros(options.max_iter + 1),
        )
        self._arguments = (self.network, train, validation, self.solver, self.run)
        self._fit = compiled(fit, *self._arguments)

    @property
    def n_bytes(self) -> int:
        arrays = {id(a): a for a in (*self.network, *self.solver) if isinstance(a, np.ndarray)}
        return sum(array.nbytes for array in arrays.values())

    def fit(self, restart: int, first: Tensor) -> Finished:
        run, p = self.run, len(self.order)
        run.weights[:p] = first.numpy()[self.order]
        run.curve[:] = run.validation_curve[:] = np.nan
        counts = self._fit(*self._arguments)
        weights = np.empty(p, np.float32)
        weights[self.order] = run.weights[:p]
        fields = (restart, weights, *counts, run.curve, run.validation_curve)
        return Finished._make(torch.from_numpy(np.array([field])) for field in fields)


def run(
    problem: Problem, restarts: Sequence[int], start: Callable[[int], Tensor], memory: float
) -> Generator[Finished, None, None]:
    """Fit the restarts from the weights that ``start`` gives, and yield each in turn."""
    train, validation = (
        _signals(problem.train, memory / 4),
        _signals(problem.validation, memory / 8),
    )
    threads = min(torch.get_num_threads(), len(restarts))
    share = memory * 5 / 8
    workers = [Worker(problem, train, validation, share / threads / 2)]
    threads = max(1, min(threads, int(share / workers[0].n_bytes)))
    workers += [Worker(problem, train, validation, share / threads / 2) for _ in range(threads - 1)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def fit_one(restart: int) -> Finished:
        worker = idle.get()
        try:
            return worker.fit(restart, start(restart))
        finally:
            idle.put(worker)

    # Even one thread is not the caller's, which so stays free to notice Ctrl-C.
    pool = ThreadPoolExecutor(threads, "bistable-dl-restarts")
    ahead: deque[Future[Finished]] = deque()
    try:
        for restart in restarts:
            ahead.append(pool.submit(fit_one, restart))
            if len(ahead) > 16 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        for worker in workers:
            worker.run.cancelled[0] = 1
        pool.shutdown(cancel_futures=True)
