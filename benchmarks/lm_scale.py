"""How ``fit_restarts`` grows with trials and restarts, in time and in memory.

The network is 19-19-5-1 and trials are 250 samples of seeded noise with a class difference, since
only their size matters. A time ratio is the time of one attempted step in the large fit over that
in the small one, for each trial. At 1, time grows as the arithmetic does; the floor allows a
quarter more, for timing noise and for signals that no longer fit in cache.

Memory is the peak resident size during the fit, sampled in a new process, less the size after
the imports. For 20,000 trials their own 380 MB are subtracted too. The torch path is measured on
the CPU, for one step, since further steps use the same memory again.
"""

import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import psutil
import torch
from torch import Tensor

from benchmarks.harness import Result, best_times
from bistable_dl.models.rms import RMSMLP
from bistable_dl.optim import fit_restarts


def _noise(trials: int) -> tuple[Tensor, Tensor]:
    targets = (torch.arange(trials) % 2).float()
    x = torch.empty(trials, 19, 250).normal_(0, 0.4, generator=torch.Generator().manual_seed(0))
    x[:, 0] += 0.2 * targets[:, None]
    return x, targets


def _growth(work: str, small: tuple[int, int], large: tuple[int, int], steps: int) -> Result:
    """Each size is (trials, restarts)."""
    x, targets = _noise(large[0])
    attempts = {}

    def fit(trials: int, restarts: int) -> None:
        done = fit_restarts(RMSMLP(19), x[:trials], targets[:trials], restarts, steps)
        attempts[trials, restarts] = int(done.n_attempts.sum())

    short, long = best_times(lambda: fit(*small), lambda: fit(*large), repeats=2)
    ratio = long / (attempts[large] * large[0]) / (short / (attempts[small] * small[0]))
    detail = f"{short:.2f} s and {long:.2f} s, {steps} steps"
    return Result(work, "", ratio, floor=1.25, lower_is_better=True, detail=detail)


def _megabytes(engine: str, trials: int, restarts: int, steps: int) -> float:
    x, targets = _noise(trials)
    fit_restarts(RMSMLP(19), x[:2], targets[:2], 1, 1, engine=engine)
    process, over = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not over.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        fit_restarts(RMSMLP(19), x, targets, restarts, steps, engine=engine)
    finally:
        over.set()
        watcher.join()
    return float(max(sizes) - sizes[0]) / 1e6


def _memory(engine: str, trials: int, restarts: int, steps: int) -> Result:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        used = pool.submit(_megabytes, engine, trials, restarts, steps).result()
    work = f"Memory of {restarts:,} restarts on {trials:,} trials, {engine} path"
    return Result(work, "", used, unit="MB", floor=500, lower_is_better=True)


def run() -> list[Result]:
    threads = torch.get_num_threads()
    fit_restarts(RMSMLP(19), *_noise(2), 1, 1)
    return [
        _growth("Time for each trial, 7,000 against 700", (700, threads), (7000, threads), 10),
        _growth("Time for each trial, 20,000 against 2,000", (2000, threads), (20000, threads), 5),
        _growth("Time for each restart, 1,000 against 100", (70, 100), (70, 1000), 10),
        _memory("kernel", 70, 1000, 10),
        _memory("kernel", 20000, 2, 2),
        _memory("torch", 70, 1000, 1),
        _memory("torch", 20000, 2, 1),
    ]
