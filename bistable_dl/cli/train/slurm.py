"""Submitting jobs to Slurm through submitit, and following each one to its end.

Hydra's own ``launch`` makes one array however large, gives up at the first job that is killed,
and never returns on a cluster without accounting.
"""

from __future__ import annotations

import dataclasses
import math
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from hydra.core.singleton import Singleton

from bistable_dl.errors import InputError

DEFAULT_ARRAY_SIZE = 1001
# A job that looks ended may be about to be requeued, and NFS may show its last file late.
GRACE_SECONDS = 15.0
_QUERY_SECONDS = 2.0  # at first; later up to a minute, since the controller is shared
_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
_ENDED |= {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
_MEMORY_SIGNS = re.compile(r"oom[-_]kill|out.of.memory|exceeded .*memory limit", re.IGNORECASE)
# A key of the presets, and the other ways to ask for the same thing.
_RIVALS = {
    "gpus_per_node": ("gres", "gpus", "gpus_per_task"),
    "mem_gb": ("mem", "mem_per_cpu", "mem_per_gpu"),
    "cpus_per_task": ("cpus_per_gpu",),
}


def ask(*command: str, seconds: float = 60) -> str | None:
    """Return what one of Slurm's commands prints, or ``None`` if it fails."""
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(
            command, text=True, stderr=subprocess.DEVNULL, timeout=seconds
        )
    return None


def largest_array(config: str | None) -> int:
    """Return the most tasks that an array may have, from ``scontrol show config``."""
    found = re.findall(r"(?:^MaxArraySize\s*= |max_array_tasks=)(\d+)", config or "", re.MULTILINE)
    return max(1, min(map(int, found), default=DEFAULT_ARRAY_SIZE))  # 0 forbids arrays


def _asked(keys: Mapping[str, Any], name: str) -> Any:
    more = {k.replace("-", "_"): v for k, v in (keys.get("additional_parameters") or {}).items()}
    value = keys.get(name) or more.get(name)
    return None if name == "gres" and "gpu" not in str(value) else value


def asks_for_gpu(keys: Mapping[str, Any]) -> bool:
    return any(_asked(keys, name) for name in ("gpus_per_node", *_RIVALS["gpus_per_node"]))


def asked_once(keys: Mapping[str, Any], typed: Collection[str]) -> dict[str, Any]:
    """Drop a preset's request where another key makes it too. ``typed`` keys are never dropped."""
    keys = dict(keys)
    for name, rivals in _RIVALS.items():
        for rival in (rival for rival in rivals if keys.get(name) and _asked(keys, rival)):
            if f"hydra.launcher.{name}" in typed:
                raise InputError(
                    f"hydra.launcher.{name}={keys[name]} and {rival}={_asked(keys, rival)} ask "
                    "Slurm for the same thing twice. Keep one of them."
                )
            keys[name] = None
    return keys


def memory_advice(keys: Mapping[str, Any]) -> str:
    if keys.get("mem_gb"):
        return f"Raise hydra.launcher.mem_gb={keys['mem_gb']}, or use fewer workers."
    return "Ask for more memory (hydra.launcher.mem_gb), or use fewer workers."


def submit(launcher: Any, keys: Mapping[str, Any], jobs: Sequence[list[str]]) -> list[Any]:
    """Submit Hydra overrides in arrays. Returns submitit's job for each, or why there is none."""
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf

    if not shutil.which("srun"):
        raise InputError(
            "Slurm's srun is not on the PATH. Run this on a login node, or leave out "
            "hydra/launcher to run here."
        )
    keys, size = dict(keys), largest_array(ask("scontrol", "show", "config"))
    executor = submitit.AutoExecutor(
        keys.pop("submitit_folder"), "slurm", slurm_max_num_timeout=keys.pop("max_num_timeout")
    )
    keys["array_parallelism"] = max(1, keys["array_parallelism"] // math.ceil(len(jobs) / size))
    common = {field.name for field in dataclasses.fields(BaseQueueConf)}
    executor.update_parameters(**{k if k in common else f"slurm_{k}": v for k, v in keys.items()})
    state, submitted = Singleton.get_state(), []
    calls = [(job, "hydra.sweep.dir", n, f"job_id_for_{n}", state) for n, job in enumerate(jobs)]
    for start in range(0, len(calls), size):
        try:
            submitted += executor.map_array(launcher, *zip(*calls[start:][:size], strict=True))
        except submitit.core.utils.FailedJobError as error:
            cause = f"Slurm refused the job. {' '.join(str(error).split())[:600]}"
            return submitted + [cause] * (len(calls) - start)
    return submitted


def _states(ids: Collection[str]) -> dict[str, str] | None:
    """Return the state of each of the user's jobs that the controller still knows."""
    listed = ask("squeue", "--me", "--all", "--noheader", "--array", "--states=all", "-o", "%i %T")
    if listed is None:
        return None
    pairs = (line.split() for line in listed.splitlines())
    return {pair[0]: pair[1] for pair in pairs if len(pair) == 2 and pair[0] in ids}


def follow(
    jobs: Mapping[int, Any], reported: Callable[[], Collection[int]], keys: Mapping[str, Any]
) -> Iterator[tuple[int, str]]:
    """Wait until each job has reported or ended. Yields those that ended silently, and why."""
    waiting, start = dict(jobs), time.monotonic()
    ended_at: dict[int, float] = {}
    states: dict[str, str] = {}
    next_query = start + _QUERY_SECONDS
    while True:
        done = reported()
        if not (waiting := {n: job for n, job in waiting.items() if n not in done}):
            return
        if (now := time.monotonic()) >= next_query:
            next_query = now + min(60, max(_QUERY_SECONDS, (now - start) / 10))
            if (found := _states({job.job_id for job in waiting.values()})) is not None:
                states |= found
                over = (
                    n for n, job in waiting.items() if found.get(job.job_id, "FAILED") in _ENDED
                )
                ended_at = {number: ended_at.get(number, now) for number in over}
                for number in [n for n, at in ended_at.items() if now - at >= GRACE_SECONDS]:
                    job = waiting.pop(number)
                    yield number, _cause(job, states.get(job.job_id, "ended"), keys)
        time.sleep(0.5)


def _cause(job: Any, state: str, keys: Mapping[str, Any]) -> str:
    log = job.paths.stderr if job.paths.stderr.exists() else job.paths.stdout
    text = ""
    with suppress(OSError):
        text = log.read_text(errors="replace")[-20_000:]
    if state == "OUT_OF_MEMORY" or _MEMORY_SIGNS.search(text):
        cause = f"was killed for using too much memory. {memory_advice(keys)}"
    elif state == "TIMEOUT" or "timed-out too many times" in text:
        cause = f"ran out of time. Raise hydra.launcher.timeout_min={keys['timeout_min']}."
    elif ": Killed" in text and state != "CANCELLED":
        cause = f"was killed, most often for using too much memory. {memory_advice(keys)}"
    else:
        last = [line for line in text.splitlines() if line.strip()][-1:]
        cause = f"left no result ({': '.join([state, *last])[:300]})."
    return f"Slurm job {job.job_id} {cause} Its log: {log}"
