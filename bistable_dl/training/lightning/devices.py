"""From the ``trainer.`` keys to a device of this machine."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from bistable_dl.errors import InputError
from bistable_dl.training.gpus import cuda_problem, is_out_of_memory, unseen_gpu
from bistable_dl.training.settings import TrainerSettings


def choose_device(settings: TrainerSettings) -> torch.device:
    """Return the first device of the kind asked for, or refuse what this machine lacks.

    ``auto`` takes CUDA where there is any. Apple's GPU is used only on request, since it lacks
    float64 and is slower than the CPU on networks this small.
    """
    counts = {
        "cuda": torch.cuda.device_count() if torch.cuda.is_available() else 0,
        "mps": int(torch.backends.mps.is_available()),
    }
    kind = settings.accelerator
    if kind == "auto":
        kind = "cuda" if counts["cuda"] else "cpu"
    elif kind == "gpu":
        kind = "mps" if counts["mps"] and not counts["cuda"] else "cuda"
    if kind == "cpu":
        if settings.precision == "16-mixed":
            raise InputError("trainer.precision=16-mixed needs a GPU. On a CPU use bf16-mixed.")
        return torch.device("cpu")
    if counts[kind] < settings.devices:
        way_out = f"trainer.devices={counts[kind]}" if counts[kind] else "trainer.accelerator=cpu"
        problem = cuda_problem() if kind == "cuda" and not counts[kind] else None
        raise InputError(
            f"trainer.accelerator={settings.accelerator} with trainer.devices={settings.devices} "
            f"needs more GPUs than the {counts[kind]} that torch {torch.__version__} sees here. "
            + (f"Cause: {problem}. " if problem else "")
            + f"Ask the scheduler for more, or set {way_out}."
        )
    return torch.device(kind, 0)


@dataclass(frozen=True)
class Placement:
    """Where a fit runs. ``details`` go into the fitted decoder's."""

    device: torch.device
    details: dict[str, Any]


@contextmanager
def on_device(
    settings: TrainerSettings, checkpoints: Path | None = None, batch_size: int | None = None
) -> Iterator[Placement]:
    """Choose the device of the fit in the block, and explain what goes wrong there."""
    device = choose_device(settings)
    details: dict[str, Any] = {"device": device.type}
    if device.type == "cuda":
        details["device_name"] = torch.cuda.get_device_name(device)
    mark = checkpoints and checkpoints / ".devices"
    if warnings := [w for w in (unseen_gpu(settings), mark and _moved(mark, device.type)) if w]:
        details["warnings"] = warnings
    try:
        yield Placement(device, details)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        advice = (
            "This optimizer takes all trials at each step: use optimizer=adamw, a smaller network"
            if batch_size is None
            else f"Lower optimizer.batch_size={batch_size}, or use trainer.precision=bf16-mixed"
        )
        said = ". ".join(" ".join(str(error).split()).split(". ")[:2]).rstrip(".")
        raise InputError(
            f"The GPU ran out of memory ({said}). {advice} or fewer workers on each GPU."
        ) from error
    if mark:
        with suppress(OSError):
            mark.unlink()
            mark.parent.rmdir()


def _moved(mark: Path, kind: str) -> str | None:
    """Note the kind of device beside a fit's checkpoints, and warn if another began them."""
    earlier: list[str] = []
    with suppress(OSError):
        if any(file.is_file() for file in mark.parent.rglob("[!.]*")):
            earlier = mark.read_text().split()
    with suppress(OSError):
        mark.parent.mkdir(parents=True, exist_ok=True)
        mark.write_text(" ".join(dict.fromkeys([*earlier, kind])))
    if not (others := [other for other in earlier if other != kind]):
        return None
    return (
        f"A fit that began on {others[0]} was resumed on {kind}. They round and draw random "
        "numbers differently, so neither alone would repeat its result."
    )


def resident(x: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Move training data to a GPU at once if there is ample room; otherwise batches travel."""
    if device.type == "cuda" and 3 * x.nbytes > torch.cuda.mem_get_info(device)[0]:
        return x
    return x.to(device)
