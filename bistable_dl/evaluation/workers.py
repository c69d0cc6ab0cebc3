"""Local worker processes that import once and then serve many folds and configurations."""

import os
import shutil
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from typing import Any, Self

import psutil
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from bistable_dl.errors import check_number
from bistable_dl.quiet import quiet_libraries

_THREAD_VARIABLES = ("OMP", "MKL", "OPENBLAS", "NUMBA", "NUMEXPR")


class WorkerDiedError(RuntimeError):
    """A worker process ended in the middle of a task."""


def visible_gpus() -> list[str]:
    """Return the GPUs that this process may use, without importing torch."""
    if (given := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [gpu for gpu in given.replace(" ", "").split(",") if gpu not in ("", "-1")]
    if not shutil.which("nvidia-smi"):
        return []
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [str(n) for n in range(sum(line[:4] == "GPU " for line in listed.stdout.splitlines()))]


def worker_environments(workers: int, cores: int, gpus: list[str]) -> list[dict[str, str]]:
    """Share out the cores without oversubscribing them, and give each worker one GPU in turn."""
    threads = {f"{name}_NUM_THREADS": str(max(1, cores // workers)) for name in _THREAD_VARIABLES}
    return [
        threads | ({"CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)]} if gpus else {})
        for number in range(workers)
    ]


def _cores() -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(cpu_count(), int(limit)) if limit.isdecimal() and int(limit) else cpu_count()


_work: dict[str, Callable[[Any], Any]] = {}


def _start_worker(parent: int) -> None:
    quiet_libraries()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does

    def end_with_parent() -> None:
        # An orphan would go on holding its fold's lock, and a core.
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _serve(work: Callable[[Any], Any] | None, item: Any) -> Any:
    if work is not None:
        _work["current"] = work
    return _work["current"](item)


class Workers:
    """A pool that starts on first use. With one worker, work is done in this process.

    Each worker has an executor of its own, so one that dies costs only the task it had.
    """

    def __init__(self, count: int = 1) -> None:
        check_number("workers", count, at_least=1, integer=True)
        self.count = count
        self._executors: dict[int, ProcessPoolExecutor] = {}
        self._environments: list[dict[str, str]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """End every worker now. Tasks store their own results, so only unfinished work is lost."""
        for number in list(self._executors):
            self._discard(number)

    def _discard(self, number: int) -> None:
        with suppress(psutil.Error):
            self._executors.pop(number).shutdown(kill_workers=True)

    def _executor(self, number: int) -> ProcessPoolExecutor:
        if not self._environments:
            self._environments = worker_environments(self.count, _cores(), visible_gpus())
        if number not in self._executors:
            self._executors[number] = ProcessPoolExecutor(
                1,
                initializer=_start_worker,
                initargs=(os.getpid(),),
                env=self._environments[number],
            )
        return self._executors[number]

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Yield ``(item, work(item))`` as each finishes, or ``(item, WorkerDiedError)``.

        ``work`` may be large: it is sent to each worker once.
        """
        if self.count == 1:
            yield from ((item, work(item)) for item in items)
            return
        waiting, idle = deque(items), deque(range(self.count))
        running: dict[Future[Any], tuple[int, Any]] = {}
        briefed: set[int] = set()
        try:
            while waiting or running:
                while waiting and idle:
                    number, item = idle.popleft(), waiting.popleft()
                    task = (_serve, None if number in briefed else work, item)
                    try:
                        future = self._executor(number).submit(*task)
                    except BrokenExecutor:  # it died while idle
                        self._discard(number)
                        future = self._executor(number).submit(_serve, work, item)
                    running[future] = (number, item)
                    briefed.add(number)
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    number, item = running.pop(future)
                    idle.append(number)
                    try:
                        result = future.result()
                    except BrokenExecutor as error:
                        self._discard(number)
                        briefed.discard(number)
                        result = WorkerDiedError(" ".join(str(error).split()))
                    yield item, result
        finally:
            for number, _ in running.values():
                self._discard(number)
