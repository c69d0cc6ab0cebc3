"""Starting a worker: forked from a server that has the imports behind it, or else afresh.

Importing torch and Lightning takes longer than many fits. The server pays for that once, and
computes nothing, so that a fork inherits no CUDA context and no OpenMP threads.
"""

import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from pathlib import Path
from typing import Any

import cloudpickle
import psutil
from joblib.externals.loky.backend import get_context

from bistable_dl.quiet import quiet_libraries


@dataclass(frozen=True)
class Child:
    """A process of ours. ``reap`` waits for it to end, and returns its exit code if known."""

    process: psutil.Process
    connection: Connection
    reap: Callable[[], int | None]

    def end(self) -> int | None:
        """Kill it with all that it started, and return its exit code."""
        with suppress(psutil.Error):
            for each in [self.process, *self.process.children(recursive=True)]:
                with suppress(psutil.Error):
                    each.kill()
        self.connection.close()
        return self.reap()


def spawn_worker(environment: Mapping[str, str]) -> Child:
    """Start a worker in a new interpreter."""
    return _spawn(_work, environment)


def _spawn(main: Callable[[Connection], None], environment: Mapping[str, str]) -> Child:
    # Unlike multiprocessing's, loky's processes do not run the user's script again.
    context = get_context("loky")
    ours, theirs = context.Pipe()
    arguments = (main, theirs, os.getpid())
    process = context.Process(target=_begin, args=arguments, env=dict(environment), daemon=True)
    process.start()
    theirs.close()
    return Child(psutil.Process(process.pid), ours, lambda: process.join() or process.exitcode)


def _begin(main: Callable[[Connection], None], connection: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command decides what Ctrl-C does
    multiprocessing.current_process().daemon = False  # a fit may start loaders and ranks
    quiet_libraries()
    if main is _work:
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    with suppress(EOFError, ConnectionError):
        main(connection)


def _end_with(parent: int) -> None:
    """An orphan would go on holding its fold's lock, and a core."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _work(connection: Connection) -> None:
    """Answer each ``(work or None, item)`` with ``(result, error)``; ``None`` repeats the work."""
    work: Any = None
    while True:
        request = connection.recv_bytes()
        try:
            given, item = cloudpickle.loads(request)
            work = work if given is None else given
            reply = cloudpickle.dumps((work(item), None))
        except BaseException as error:
            error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
            reply = cloudpickle.dumps((None, error))
        connection.send_bytes(reply)


class ForkServer:
    """Imports libraries in the background, and forks workers that have them.

    ``environment`` holds what libraries read on import, such as their numbers of threads.
    """

    def __init__(self, environment: Mapping[str, str]) -> None:
        # With this, a library that asks on import whether there is a GPU does not start CUDA.
        self._server = _spawn(_serve, {"PYTORCH_NVML_BASED_CUDA_CHECK": "1", **environment})

    @staticmethod
    def is_supported() -> bool:
        """Windows cannot fork, and macOS's system libraries do not survive it."""
        return sys.platform == "linux"

    def preload(self, modules: Iterable[str]) -> None:
        with suppress(OSError):
            self._server.connection.send(("import", (sys.path, list(modules))))

    def fork(self, environment: Mapping[str, str]) -> Child | None:
        """Return a worker, or ``None`` if the server has died or is not safe to fork."""
        control = self._server.connection
        ours, theirs = multiprocessing.Pipe()
        with theirs, suppress(OSError, EOFError, psutil.Error):
            control.send(("fork", (sys.path, Path.cwd(), {**os.environ, **environment})))
            send_handle(control, theirs.fileno(), self._server.process.pid)
            if pid := control.recv():
                return Child(psutil.Process(pid), ours, lambda: self._reap(pid))
        ours.close()
        return None

    def _reap(self, pid: int) -> int | None:
        with suppress(OSError, EOFError):
            self._server.connection.send(("reap", pid))
            return int(self._server.connection.recv())
        return None

    def close(self) -> None:
        self._server.end()


def _serve(control: Connection) -> None:
    """Run until the command closes its end, or dies. The workers then follow."""
    while True:
        verb, argument = control.recv()
        if verb == "import":
            sys.path[:], modules = argument
            for module in modules:
                with suppress(Exception):  # the fit that needs it reports the error
                    importlib.import_module(module)
        elif verb == "reap":
            control.send(os.waitstatus_to_exitcode(os.waitpid(argument, 0)[1]))
        else:
            with Connection(recv_handle(control)) as connection:
                pid = None if _touched_cuda() else _fork(control, connection, *argument)
            control.send(pid)


def _fork(
    control: Connection,
    connection: Connection,
    path: list[str],
    folder: Path,
    environment: dict[str, str],
) -> int:
    server = os.getpid()
    if pid := os.fork():
        return pid
    try:
        control.close()
        sys.path[:] = path
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        _begin(_work, connection, server)
    finally:
        os._exit(1)


def _touched_cuda() -> bool:
    """Whether an import started CUDA, by torch's account or by the device that it opens."""
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        return True
    return any("nvidia-uvm" in os.path.realpath(file) for file in Path("/proc/self/fd").iterdir())
