"""The processes of a fit on several devices.

Lightning's own launchers run the whole command again, or import the user's script, in each
process. These are started from this module alone, and serve one fit after another.
"""

import json
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_EXCEPTION, wait
from functools import partial
from pathlib import Path
from typing import IO, Any

import torch
from joblib.externals.loky import ProcessPoolExecutor

from bistable_dl.quiet import quiet_libraries
from bistable_dl.training.decoder import Metrics
from bistable_dl.trials import Progress

Work = Callable[[Any, torch.device, Progress | None, Metrics | None], Any]

_executors: list[ProcessPoolExecutor] = []


def run_ranks(
    work: Work, job: Any, count: int, kind: str, progress: Progress | None, metrics: Metrics | None
) -> Any:
    """Call ``work(job, device, progress, metrics)`` in a group of processes.

    The first one's result is returned, and its progress and metrics are passed on.
    """
    environment = {
        "OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // count)),
        "TORCH_CPP_LOG_LEVEL": os.environ.get("TORCH_CPP_LOG_LEVEL", "ERROR"),
    }
    while len(_executors) < count:
        _executors.append(
            ProcessPoolExecutor(1, initializer=_start, initargs=(os.getpid(),), env=environment)
        )
    with (
        tempfile.TemporaryDirectory(prefix="bistable-dl-") as name,
        Path(name, "reports").open("w+b") as reports,
    ):
        folder = Path(name)
        try:
            futures = [
                executor.submit(_serve, work, job, rank, count, kind, folder)
                for rank, executor in enumerate(_executors[:count])
            ]
            while True:
                done, running = wait(futures, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
                _relay(reports, {"progress": progress, "metrics": metrics})
                if not running:
                    return futures[0].result()
        except BaseException:
            # The others would wait for the one that failed.
            close_ranks()
            raise


def close_ranks() -> None:
    """End the processes. The next fit on several devices starts new ones."""
    while _executors:
        _executors.pop().shutdown(kill_workers=True)


def _relay(reports: IO[bytes], receivers: Mapping[str, Callable[..., None] | None]) -> None:
    while (line := reports.readline()).endswith(b"\n"):
        name, *arguments = json.loads(line)
        if receiver := receivers[name]:
            receiver(*arguments)
    reports.seek(-len(line), os.SEEK_CUR)  # a line that is still being written


def _start(parent: int) -> None:
    quiet_libraries()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # All ranks are on this machine, so they need neither a resolvable host name nor an open port.
    if sys.platform == "linux" and "lo" in dict(socket.if_nameindex()).values():
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _serve(work: Work, job: Any, rank: int, count: int, kind: str, folder: Path) -> Any:
    device = torch.device(kind, rank) if kind == "cuda" else torch.device(kind)
    if kind == "cuda":
        torch.cuda.set_device(device)

    def report(*message: Any) -> None:
        with (folder / "reports").open("a") as file:
            file.write(json.dumps(message) + "\n")

    torch.distributed.init_process_group(
        "nccl" if kind == "cuda" else "gloo",
        store=torch.distributed.FileStore(str(folder / "store"), count),
        rank=rank,
        world_size=count,
    )
    # After a failure the group stays up, so that the cause is reported before the other ranks
    # complain of a lost peer. The parent then ends every process.
    receivers = [partial(report, name) if rank == 0 else None for name in ("progress", "metrics")]
    result = work(job, device, receivers[0], receivers[1])
    torch.distributed.destroy_process_group()
    return result if rank == 0 else None
