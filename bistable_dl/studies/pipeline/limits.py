"""Refusing early what cannot fit in memory or on disk."""

import functools
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from bistable_dl._cache.arrays import check_disk, size_text
from bistable_dl.errors import InputError

SMALLER = "lower data.resample, or keep fewer data.channels, data.subjects or seconds a trial"


def _cgroup_limits() -> Iterator[int]:
    """Slurm and containers limit memory by control group, at any level of its tree."""
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controller, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            for level in (Path(group), *Path(group).parents) if name else ():
                with suppress(OSError, ValueError):
                    yield int(Path(f"/sys/fs/cgroup/{controller}/{level}/{name}").read_bytes())


@functools.cache
def _machine_limit() -> int:
    return min(limit for limit in (psutil.virtual_memory().total, *_cgroup_limits()) if limit > 0)


def memory_limit() -> float:
    """Return the bytes this process may use. ``$BISTABLE_MEMORY_GB`` overrides what is found."""
    if stated := os.environ.get("BISTABLE_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise InputError(f"BISTABLE_MEMORY_GB={stated!r} must be a number.") from None
    limits = [_machine_limit()]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return float(min(limit for limit in limits if limit > 0))


def check_memory(n_bytes: float, what: str, advice: str = SMALLER) -> None:
    """Refuse work that needs more memory than this process can ever have."""
    if n_bytes > (limit := memory_limit()):
        raise InputError(
            f"{what} needs about {size_text(n_bytes)} of memory, and the limit here is "
            f"{size_text(limit)}. Ask for more memory, {advice}."
        )


class Budget:
    """Projects a study's size from the recordings seen so far, to refuse it before the rest.

    ``weights`` are in proportion to each recording's expected share, such as its files' size.
    """

    def __init__(self, weights: Sequence[float], cache: Path) -> None:
        self.weights = weights
        self.cache = cache
        self.sizes: dict[int, float] = {}

    def note(self, index: int, n_bytes: float) -> None:
        """Record the size of a recording's trials."""
        self.sizes[index] = n_bytes

    def claim(self, index: int, n_bytes: float) -> None:
        """Record the size of trials that are about to be made, or refuse the study."""
        written = sum(self.sizes.values()) - self.sizes.get(index, 0)
        self.note(index, n_bytes)
        known = written + n_bytes
        projected = known * sum(self.weights) / sum(self.weights[i] for i in self.sizes)
        # One or two recordings may be unlike the rest, so they must be far over to count.
        doubt = 1 if len(self.sizes) >= min(3, len(self.weights)) else 4
        what = f"the trials of {len(self.weights)} recordings"
        if max(known, projected / doubt) > memory_limit():
            check_memory(projected, f"Holding {what}")
        # Trials are stored twice: by recording, and joined.
        try:
            check_disk(self.cache, 2 * max(known, projected / doubt) - written, what)
        except InputError:
            check_disk(self.cache, 2 * projected - written, what, f", {SMALLER}")
            raise
