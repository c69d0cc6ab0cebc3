"""What can go wrong between a job and its GPU. Importing this does not import torch."""

import functools
import os
import re
import warnings
from typing import Any

REQUESTED = "BISTABLE_GPU_REQUESTED"
"""Set in a job whose launcher asked for a GPU, even if the scheduler then names none."""

_GRANTS = ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "SLURM_GPUS_ON_NODE", "CUDA_VISIBLE_DEVICES")
_HIDDEN = ("", "-1", "NoDevFiles")  # the last is what old Slurms set in a job without a GPU


def gpu_grant() -> str | None:
    """Return the evidence that this process was given a GPU, if there is any."""
    for name in _GRANTS:
        value = os.environ.get(name, "")
        if value not in _HIDDEN and (name, value) != ("SLURM_GPUS_ON_NODE", "0"):
            return f"{name}={value}"
    return "the launcher asked for one" if os.environ.get(REQUESTED) else None


@functools.cache
def cuda_problem() -> str | None:
    """Return why torch cannot use CUDA here, or ``None`` if it can."""
    import torch

    # torch names a driver that is too old only in a warning, and only the first time.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return None
    if torch.version.cuda is None and torch.version.hip is None:
        return f"torch {torch.__version__} was built without CUDA"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in _HIDDEN:
        return f"CUDA_VISIBLE_DEVICES={os.environ['CUDA_VISIBLE_DEVICES']!r} hides every GPU"
    said = [str(warning.message) for warning in caught]
    if not said:
        try:
            torch.cuda.init()
        except (RuntimeError, AssertionError) as error:
            said = [str(error)]
    text = " ".join(" ".join(said).split()).removeprefix("CUDA initialization: ")
    cause = re.split(r"\.? (?:Please|\(Triggered internally)", text)[0] or "no GPU was found"
    return f"torch {torch.__version__} is built for CUDA {torch.version.cuda}, and says: {cause}"


def unseen_gpu(decoder: Any) -> str | None:
    """Return a warning if a decoder will train on the CPU although its job was given a GPU.

    ``decoder`` may also be its ``trainer`` settings.
    """
    while hasattr(decoder, "decoder"):  # a search around the network
        decoder = decoder.decoder
    settings = getattr(decoder, "trainer", decoder)
    if getattr(settings, "accelerator", None) != "auto" or not (grant := gpu_grant()):
        return None
    if (problem := cuda_problem()) is None:
        return None
    # Without the GPU's number, so that the folds of many jobs give one warning.
    return (
        f"This job was given a GPU ({grant.partition('=')[0]}) that torch cannot use, so it trains "
        f"on the CPU. Cause: {problem}. trainer.accelerator=gpu makes this an error."
    )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error is torch's, cuBLAS's, cuDNN's or Metal's word for a full GPU."""
    signs = ("out of memory", "_STATUS_ALLOC_FAILED")
    return isinstance(error, RuntimeError) and (
        type(error).__name__ == "OutOfMemoryError" or any(sign in str(error) for sign in signs)
    )
