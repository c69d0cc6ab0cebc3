"""The checks of software, devices, folders, scheduler and W&B. Each yields what it finds."""

import importlib
import os
import platform
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Literal

import psutil
from joblib import cpu_count
from packaging.requirements import Requirement

from bistable_dl import __version__
from bistable_dl._cache import locks
from bistable_dl._cache.arrays import size_text
from bistable_dl.cli.train import slurm
from bistable_dl.errors import listing
from bistable_dl.evaluation.workers import visible_gpus
from bistable_dl.results.tracking.wandb_logger.process import SendError, sender
from bistable_dl.training.gpus import cuda_problem, gpu_grant

Findings = Iterator[tuple[Literal["ok", "note", "PROBLEM"], str]]

# These have compiled parts or tight bounds, so that being installed does not mean that they work.
_IMPORTED = {"torch": "torch", "pytorch-lightning": "pytorch_lightning", "numba": "numba"}
_IMPORTED |= {"braindecode": "braindecode.models", "mne": "mne"}
_LOCAL_DISKS = ("tmpfs", "overlay", "ext4", "xfs", "btrfs")
_LOCAL_LOCKS = ("localflock", "nolock", "local_lock=all", "local_lock=flock")
_TRY_LOCK = (
    "import pathlib, sys; from bistable_dl._cache.locks import Lock; "
    "print(Lock(pathlib.Path(sys.argv[1])).acquire(wait=False))"
)


def guarded(check: Callable[[], Findings]) -> Findings:
    """A check that breaks has found a problem, and the others still run."""
    try:
        yield from check()
    except Exception as error:
        yield "PROBLEM", f"{type(error).__name__}: {error}"


def versions() -> Findings:
    yield "ok", f"bistable-dl {__version__}, Python {platform.python_version()}, {sys.prefix}"
    for name, module in _IMPORTED.items():
        try:
            importlib.import_module(module)
            yield "ok", f"{name} {metadata.version(name)}"
        except Exception as error:
            yield "PROBLEM", f"{name} does not import: {error}"
    for wanted in _requirements():
        try:
            found = metadata.version(wanted.name)
        except metadata.PackageNotFoundError:
            yield "PROBLEM", f"{wanted.name} is missing: pip install '{wanted}'"
            continue
        if not wanted.specifier.contains(found, prereleases=True):
            yield "PROBLEM", f"{wanted.name} {found} is not supported: pip install '{wanted}'"


def _requirements() -> list[Requirement]:
    try:
        stated = map(Requirement, metadata.requires("bistable-dl") or ())
    except metadata.PackageNotFoundError:  # a checkout that was never installed
        return []
    return [each for each in stated if not each.marker or each.marker.evaluate({"extra": ""})]


def devices() -> Findings:
    import torch

    memory = size_text(psutil.virtual_memory().total)
    yield "ok", f"{socket.gethostname()}: {cpu_count()} cores for this process, {memory} in all"
    if (problem := cuda_problem()) is None:
        for number in range(torch.cuda.device_count()):
            gpu = torch.cuda.get_device_properties(number)
            yield "ok", f"cuda:{number}: {gpu.name}, {size_text(gpu.total_memory)}"
    elif grant := gpu_grant() or (visible_gpus() and "nvidia-smi lists one"):
        yield "PROBLEM", f"There is a GPU ({grant}) that torch cannot use: {problem}."
    else:
        yield "note", f"No CUDA device, so networks train on the CPU ({problem})."
    if torch.backends.mps.is_available():
        yield "ok", "mps: Apple's GPU, used with trainer.accelerator=mps"


def folder(path: Path) -> Findings:
    """Test in the folder, or where it would be made, and leave nothing there."""
    path = path.resolve()
    place = next(parent for parent in (path, *path.parents) if parent.exists())
    mounts = [m for m in psutil.disk_partitions(all=True) if place.is_relative_to(m.mountpoint)]
    mount = max(reversed(mounts), key=lambda m: len(m.mountpoint), default=None)
    kind, options = (mount.fstype, mount.opts.split(",")) if mount else ("unknown", [])
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".doctor-", dir=place)
    except OSError as error:
        yield "PROBLEM", f"Cannot write in {place}: {error.strerror}."
        return
    with scratch as name:
        free = shutil.disk_usage(place).free
        yield "ok" if free > 1e9 else "note", f"writable, {size_text(free)} free on {kind}"
        lock = locks.Lock(Path(name, "lock"))
        lock.acquire()
        try:
            command = [sys.executable, "-c", _TRY_LOCK, str(lock.path)]
            shared = subprocess.check_output(command, text=True, timeout=120).strip() == "True"
        finally:
            lock.release()
    if lock.is_lease:
        yield "note", f"No flock here: a killed job's locks free after {locks.LEASE_SECONDS:g} s."
    elif shared:
        yield (
            "PROBLEM",
            "Two processes could hold one lock, so jobs would repeat each other's work.",
        )
    else:
        yield "ok", "a lock keeps a second process out"
    if local := [option for option in options if option in _LOCAL_LOCKS]:
        yield "note", f"It is mounted with {local[0]}, so jobs on two nodes may fit the same fold."
    elif kind in _LOCAL_DISKS and shutil.which("sbatch"):
        yield "note", "This is the machine's own disk. Slurm jobs need a folder that nodes share."


def scheduler() -> Findings:
    commands = ("sbatch", "srun", "squeue", "scontrol")
    if len(missing := [name for name in commands if not shutil.which(name)]) == len(commands):
        yield "note", "Not installed here. workers=N and hydra/launcher=joblib need no scheduler."
    elif missing:
        yield "PROBLEM", f"Not on the PATH: {listing(missing)}."
    elif (config := slurm.ask("scontrol", "show", "config", seconds=20)) is None:
        yield "note", "It is installed, but no controller answers `scontrol show config`."
    else:
        yield "ok", f"The controller answers. An array takes {slurm.largest_array(config)} jobs."
        for line in (slurm.ask("sinfo", "--noheader", "-o", "%P|%l|%G") or "").splitlines():
            name, limit, resources = line.split("|")
            gpus = resources if "gpu" in resources else "no GPU"
            yield "ok", f"partition {name.replace('*', ' (default)')}: time limit {limit}, {gpus}"


def wandb() -> Findings:
    with tempfile.TemporaryDirectory(prefix="bistable-dl-") as out:
        process = sender(Path(out), offline=False)
        try:
            if process.online:
                yield "ok", f"Logged in at {process.ask('verify', 30)['url']}: runs go online."
            elif process.mode == "disabled":
                yield "note", "W&B's mode is disabled, so nothing is logged to it."
            elif os.environ.get("WANDB_MODE") == "offline":
                yield "ok", "WANDB_MODE=offline: runs are kept under out, for `wandb sync`."
            else:
                yield "note", "Runs are kept offline under out. `wandb login` sends them live."
        except SendError as error:
            advice = "On a node without a network, set logger.mode=offline."
            yield "PROBLEM", f"There is a login, but it did not work ({error}). {advice}"
        finally:
            process.end()
