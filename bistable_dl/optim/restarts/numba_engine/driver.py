"""Restarts on the CPU through the compiled kernel, each on one thread from start to end."""

import functools
import math
import queue
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray

from bistable_dl._jit.cache import compiled
from bistable_dl._jit.simd import LANES
from bistable_dl.optim.restarts.numba_engine.linalg import SLAB, padded
from bistable_dl.optim.restarts.numba_engine.network import Network, Signals
from bistable_dl.optim.restarts.numba_engine.restart import Run, fit
from bistable_dl.optim.restarts.numba_engine.solver import Point, Solver
from bistable_dl.optim.restarts.outcome import Examples, Finished, Problem

_SPAN = 16
"""Samples at a time: the fastest of 8 to 128 for the published network."""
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
        return Signals(0, 0, 0, False, _zeros(0), _zeros(0))
    x, targets = examples.x.numpy(), examples.targets.numpy().ravel()
    n_trials, channels, times = x.shape
    shape = (_blocks(examples), times + times % 2, channels + 1, LANES)
    if 4 * math.prod(shape) > memory:
        return Signals(n_trials, shape[0], times, False, x.ravel(), targets)
    packed = _zeros(*shape).reshape(shape)
    packed[:, :, -1] = 1
    for block, target in enumerate(packed):
        trials = x[block * LANES : (block + 1) * LANES]
        target[:times, :-1, : len(trials)] = trials.T
    return Signals(n_trials, shape[0], times, True, packed.ravel(), targets)


def _network(problem: Problem, *signals: Signals) -> Network:
    sizes, p = np.array(problem.sizes, np.intp), problem.n_params
    units_at = LANES * np.cumsum([0, *(sizes[1:] + 1)])
    stride, bases, spare = int(units_at[-1]), problem.coordinates.bases, sizes.max() + 1
    times = max(0 if part.packed else part.n_times + 1 for part in signals)
    activity, inputs = _zeros(_SPAN, stride), _zeros(times, sizes[0] + 1, LANES)
    activity[:] = inputs[:] = 1
    return Network(
        n_layers=len(sizes) - 1,
        n_params=p,
        span=_SPAN,
        stride=stride,
        sizes=sizes,
        weights_at=np.cumsum([0, *((sizes[:-1] + 1) * sizes[1:])]),
        units_at=units_at,
        bases_at=np.cumsum([0, *(basis.size for basis in bases)]),
        bases=np.concatenate([basis.ravel() for basis in bases], dtype=np.float32),
        weights=_zeros(p),
        folded=_zeros(p),
        activity=activity,
        deltas=_zeros(_SPAN, stride),
        inputs=inputs,
        squares=_zeros(sizes[-1], LANES),
        slopes=_zeros(sizes[-1] * p + spare, LANES),
        rotated=_zeros(p + spare, LANES),
    )


def _solver(problem: Problem, memory: float) -> Solver:
    p, blocks, block_rows = problem.n_params, _blocks(problem.train), problem.sizes[-1] * LANES
    dual = problem.n_residuals < p
    size = blocks * block_rows if dual else p
    ld, length = padded(size), padded(p)
    # A chunk is whole slabs, so the sums are the same as without chunks.
    chunk = blocks if dual or 4 * blocks * block_rows * ld <= memory else SLAB // LANES
    metric = _zeros(length)
    metric[:p] = problem.coordinates.metric
    return Solver(
        dual=dual,
        size=size,
        ld=ld,
        length=length,
        chunk=chunk,
        decay=float(problem.options.weight_decay),
        metric=metric,
        ridge=_zeros(length),
        gradient=_zeros(length),
        step=_zeros(length),
        gram=_zeros(0 if dual else size, ld),
        factor=_zeros(size, ld),
        scaled=_zeros(p if dual else 0, ld),
        rhs=_zeros(ld),
    )


class Worker:
    """The arrays of one thread, used for one restart after another.

    ``memory`` is the most bytes for a whole Jacobian; a larger one is taken in chunks.
    """

    _fit: ClassVar[Any] = None

    def __init__(
        self, problem: Problem, train: Signals, validation: Signals, memory: float
    ) -> None:
        options, block_rows = problem.options, problem.sizes[-1] * LANES
        self.network = _network(problem, train, validation)
        self.solver = s = _solver(problem, memory)
        jacobian = _zeros(problem.n_params if s.dual else s.chunk * block_rows, s.ld)
        # J'J is all that a rejected attempt needs again, so there the next Jacobian may overwrite.
        self.points = [
            Point(_zeros(s.length), _zeros(padded(train.n_blocks * block_rows)), matrix)
            for matrix in (jacobian, _zeros(len(jacobian)) if s.dual else jacobian)
        ]
        self.run = Run(
            max_iter=int(options.max_iter),
            plain=options.rule == "plain",
            error_goal=float(options.error_goal),
            patience=int(options.patience or 0),
            cancelled=np.zeros(1, np.intp),
            weights=_zeros(s.length),
            position=_zeros(s.length),
            curve=_zeros(options.max_iter + 1),
            validation_curve=_zeros(options.max_iter + 1),
            validation_residuals=_zeros(validation.n_blocks * block_rows),
        )
        self._arguments = (self.network, s, train, validation, *self.points, self.run)
        # The types never vary, and working them out takes as long as several steps.
        Worker._fit = Worker._fit or compiled(fit, *self._arguments, (0, 0, 0, 0.0, 0.0))

    @property
    def n_bytes(self) -> int:
        fields = (*self.network, *self.solver, *self.points[0], *self.points[1])
        return sum({id(a): a.nbytes for a in fields if isinstance(a, np.ndarray)}.values())

    def fit(self, record: Finished) -> Finished:
        """Take the one restart of ``record`` to its end, in place."""
        run, row = self.run, Finished._make(field.numpy() for field in record)
        vectors = [
            (run.weights, row.weights[0]),
            (run.position, row.position[0]),
            (run.curve, row.curves[0]),
            (run.validation_curve, row.validation_curves[0]),
        ]
        for ours, theirs in vectors:
            ours[: len(theirs)], ours[len(theirs) :] = theirs, 0
        numbers = (row.n_iter, row.n_attempts, row.kept_iter, row.damping, row.growth)
        state = Worker._fit(*self._arguments, tuple(number.item() for number in numbers))
        for number, value in zip(numbers, state, strict=True):
            number[0] = value
        for ours, theirs in vectors:
            theirs[:] = ours[: len(theirs)]
        return record


def run(problem: Problem, starts: Finished, memory: float) -> Generator[Finished, None, None]:
    """Fit the restarts on from where they stand, and yield each in turn."""
    restarts = range(len(starts.restart))
    train, validation = (
        _signals(problem.train, memory / 4),
        _signals(problem.validation, memory / 8),
    )
    threads = min(torch.get_num_threads(), len(restarts))
    remaining = memory - sum(part.x.nbytes for part in (train, validation) if part.packed)
    new_worker = functools.partial(Worker, problem, train, validation, remaining / threads / 2)
    workers = [new_worker()]
    threads = max(1, min(threads, int(remaining / workers[0].n_bytes)))
    workers += [new_worker() for _ in range(threads - 1)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def fit_one(restart: int) -> Finished:
        worker = idle.get()
        try:
            return worker.fit(starts.rows([restart]))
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
