"""Running the sender, which cannot prompt, hang or take this process down with it."""

from __future__ import annotations

import atexit
import json
import os
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_SCRIPT = Path(__file__).with_name("sender.py")
# Starting takes seconds on a network file system, however short the wait for the server is set.
_LOCAL_SECONDS = 120.0

# Starting one costs more than logging a run, so the last is kept for the next configuration.
_idle: list[SenderProcess] = []


class SendError(RuntimeError):
    """The sender failed or did not answer, and has been ended."""


class SenderProcess:
    """One sender, with the variables that it was started under."""

    def __init__(self, variables: dict[str, str]) -> None:
        self.settings = _settings(variables)
        self.mode = "offline"
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(_SCRIPT)],
            env=variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if os.environ.get("BISTABLE_DEBUG") else subprocess.DEVNULL,
            text=True,
        )
        self._replies: queue.SimpleQueue[str] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()
        self.mode = self.ask("connect", _LOCAL_SECONDS)["mode"]

    @property
    def online(self) -> bool:
        return self.mode == "online"

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                self._replies.put(line)
        self._replies.put(json.dumps({"error": f"it ended with status {self._process.wait()}"}))

    def ask(self, request: str, seconds: float, /, **arguments: Any) -> dict[str, Any]:
        """Send a request and return the reply. ``seconds`` limits the wait for a server."""
        assert self._process.stdin is not None
        seconds = seconds if self.online else max(seconds, _LOCAL_SECONDS)
        with suppress(OSError):  # the listener tells how it ended
            print(json.dumps([request, arguments], default=str), file=self._process.stdin)
            self._process.stdin.flush()
        try:
            reply: dict[str, Any] = json.loads(self._replies.get(timeout=seconds))
        except queue.Empty:
            reply = {"error": f"no answer in {seconds:g} s"}
        if "error" in reply:
            self.end(patience=0)
            raise SendError(reply["error"])
        return reply

    def end(self, patience: float = 5.0) -> None:
        """Let it end by itself for a while, then kill it with W&B's own service."""
        assert self._process.stdin is not None
        family: list[psutil.Process] = []
        if self._process.poll() is None:
            with suppress(psutil.Error):
                family = psutil.Process(self._process.pid).children(recursive=True)
        with suppress(OSError):
            self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
        for process in (self._process, *family):
            with suppress(psutil.Error):
                process.kill()

    def set_aside(self) -> None:
        """Keep it for the next run."""
        end_idle()
        _idle.append(self)


def _settings(variables: dict[str, str]) -> list[Any]:
    read = ("WANDB_", "HOME", "NETRC", "PYTHONPATH")
    return [Path.cwd(), {name: x for name, x in variables.items() if name.startswith(read)}]


def sender(out: Path, offline: bool, without: tuple[str, ...] = ()) -> SenderProcess:
    """Return a sender that keeps its files under ``out`` and lacks the variables ``without``."""
    folder = out / "wandb"
    folder.mkdir(parents=True, exist_ok=True)
    # Tables are staged as artifacts, which must still be there when an offline run is synced.
    variables = {"WANDB_DATA_DIR": str(folder / "data"), "WANDB_CACHE_DIR": str(folder / "cache")}
    variables |= {k: v for k, v in os.environ.items() if k not in ("WANDB_SERVICE", *without)}
    variables |= {"WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    if offline and variables.get("WANDB_MODE") != "disabled":
        variables["WANDB_MODE"] = "offline"
    with suppress(IndexError):
        kept = _idle.pop()
        if kept.settings == _settings(variables) and kept._process.poll() is None:
            return kept
        kept.end()
    return SenderProcess(variables)


@atexit.register
def end_idle() -> None:
    """End the sender that was kept."""
    with suppress(IndexError):
        _idle.pop().end()
