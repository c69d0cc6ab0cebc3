"""What the benchmarks share: the result row, a fair timer and the real recordings."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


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


def best_times(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return each work's shortest time. They take turns, so that noise falls on all alike."""
    best = [math.inf] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def real_data() -> Path:
    """Return the folder of real recordings that the tests use too."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BISTABLE_TEST_DATA", default))
    if not folder.is_dir():
        raise UnavailableError("the real recordings are absent; set BISTABLE_TEST_DATA")
    return folder
