"""From the ``trainer.`` keys to a device of this machine."""

import torch

from bistable_dl.errors import InputError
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
        raise InputError(
            f"trainer.accelerator={settings.accelerator} with trainer.devices={settings.devices} "
            f"needs more GPUs than the {counts[kind]} that torch {torch.__version__} sees here. "
            f"Ask the scheduler for more, or set {way_out}."
        )
    return torch.device(kind, 0)


def resident(x: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Move training data to a GPU at once if there is ample room; otherwise batches travel."""
    if device.type == "cuda" and 3 * x.nbytes > torch.cuda.mem_get_info(device)[0]:
        return x
    return x.to(device)
