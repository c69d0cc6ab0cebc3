"""Local worker processes that import once and then serve many folds and configurations."""

import os
import shutil
import signal
import subprocess
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from multiprocessing.connection import wait
from typing import Any, Self

import cloudpickle
from joblib import cpu_count

from bistable_dl.errors import check_number
from bistable_dl.evaluation.worker_processes import Child, ForkServer, spawn_worker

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


def _died(code: int | None) -> WorkerDiedError:
    if code is None or code >= 0:
        status = "" if code is None else f" with status {code}"
        return WorkerDiedError(f"A worker process ended unexpectedly{status}.")
    name = signal.Signals(-code).name
    hint = " The system does that when memory runs out: try fewer workers." * (name == "SIGKILL")
    return WorkerDiedError(f"A worker process was ended unexpectedly by {name}.{hint}")


class Workers:
    """A pool that starts on first use. With one worker, work is done in this process.

    A worker that dies costs only the task that it had.
    """

    def __init__(self, count: int = 1) -> None:
        check_number("workers", count, at_least=1, integer=True)
        self.count = count
        self._workers: dict[int, Child] = {}
        self._server: ForkServer | None = None
        self._preloaded: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """End every worker now. Tasks store their own results, so only unfinished work is lost."""
        if self._server:
            self._server.close()
        self._end_workers()
        self._server, self._preloaded = None, set()

    def _end_workers(self) -> None:
        while self._workers:
            self._workers.popitem()[1].end()

    @cached_property
    def _environments(self) -> list[dict[str, str]]:
        return worker_environments(self.count, _cores(), visible_gpus())

    def preload(self, modules: Iterable[str]) -> None:
        """Begin to import libraries once for all workers. Call it early, and between maps."""
        wanted = [module for module in modules if module not in self._preloaded]
        if wanted and self.count > 1 and ForkServer.is_supported():
            self._end_workers()  # a new fork costs less than an import in each
            threads = worker_environments(self.count, _cores(), [])[0]
            self._server = self._server or ForkServer(threads)
            self._server.preload(wanted)
            self._preloaded.update(wanted)

    def _worker(self, number: int) -> Child:
        if number not in self._workers:
            environment = self._environments[number]
            forked = self._server and self._server.fork(environment)
            self._workers[number] = forked or spawn_worker(environment)
        return self._workers[number]

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Yield ``(item, work(item))`` as each finishes, or ``(item, WorkerDiedError)``.

        ``work`` may be large: it is sent to each worker once.
        """
        if self.count == 1:
            yield from ((item, work(item)) for item in items)
            return
        waiting, idle = deque(items), deque(range(self.count))
        running: dict[Any, tuple[int, Any]] = {}
        briefed: set[Child] = set()
        try:
            while waiting or running:
                for number in list(idle)[: len(waiting)]:
                    if self._worker(number).connection.poll():  # it died while idle
                        self._workers.pop(number).end()
                while waiting and idle:
                    number, item = idle.popleft(), waiting.popleft()
                    worker = self._worker(number)
                    request = cloudpickle.dumps((None if worker in briefed else work, item))
                    running[worker.connection] = (number, item)
                    briefed.add(worker)
                    with suppress(OSError):  # a death shows when its answer is read
                        worker.connection.send_bytes(request)
                for connection in wait(list(running)):
                    number, item = running.pop(connection)
                    idle.append(number)
                    yield item, self._answer(number)
        finally:
            for number, _ in running.values():
                if worker_left := self._workers.pop(number, None):
                    worker_left.end()

    def _answer(self, number: int) -> Any:
        try:
            reply = self._workers[number].connection.recv_bytes()
        except (EOFError, OSError):
            return _died(self._workers.pop(number).end())
        result, error = cloudpickle.loads(reply)
        if error is not None:
            raise error
        return result
