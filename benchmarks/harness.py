"""What the benchmarks share: the result row, a fair timer and the real recordings."""

import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


class UnavailableError(Exception):
    """A benchmark cannot run here; the message says why."""


@dataclass(frozen=True)
class Result:
    """One figure. ``floor`` is the least that counts, and ``goal`` what we aim for."""

    work: str
    peer: str
    value: float
    unit: str = "x"
    floor: float | None = None
    goal: float | None = None
    lower_is_better: bool = False
    detail: str = ""

    def reaches(self, target: float) -> bool:
        return self.value <= target if self.lower_is_better else self.value >= target


def best_times(
    *works: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Return each work's shortest time. They take turns, so that noise falls on all alike."""
    best = [math.inf] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            start = clock()
            work()
            best[index] = min(best[index], clock() - start)
    return best


def stepper(network: Any, x: Any, y: Any) -> Callable[[], None]:
    """Return a training step with cross-entropy and fused AdamW, already taken once."""
    import torch

    optimizer = torch.optim.AdamW(network.train().parameters(), fused=True)

    def step() -> None:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x), y).backward()
        optimizer.step()

    step()
    return step


def threads_environment(threads: int) -> dict[str, str]:
    names = ("OMP", "MKL", "OPENBLAS", "NUMBA")
    return os.environ | {f"{name}_NUM_THREADS": str(threads) for name in names}


def train(*overrides: str, threads: int = 1) -> float:
    """Return the seconds that ``bistable-dl train`` takes as a process. W&B stays offline."""
    command = [sys.executable, "-m", "bistable_dl", "train", *overrides]
    environment = threads_environment(threads) | {"WANDB_MODE": "offline"}
    start = time.perf_counter()
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def real_data() -> Path:
    """Return the folder of real recordings that the tests use too."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BISTABLE_TEST_DATA", default))
    if not folder.is_dir():
        raise UnavailableError("the real recordings are absent; set BISTABLE_TEST_DATA")
    return folder
