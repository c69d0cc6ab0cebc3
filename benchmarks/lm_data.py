"""The real trials that the Levenberg-Marquardt benchmarks share."""

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import real_data
from bistable_dl import Trials
from bistable_dl.preprocessing import scale_to_unit_range
from bistable_dl.studies import PhysioNet, Recordings

SAMPLES = 250


def physionet(subjects: list[int] | None = None) -> Trials:
    """The 19 channels at 0.5-40 Hz: 250 samples from the cue, at the recorded 160 Hz."""
    folder = str(real_data() / "physionet")
    study = PhysioNet(
        path=folder, subjects=subjects, channels="ten_twenty", tmax=SAMPLES / 160, resample=None
    )
    return study.load()


def visual_erp() -> Trials:
    """The 19 channels, at the recorded 256 Hz."""
    return Recordings(path=str(real_data() / "visual_erp"), channels="ten_twenty").load()


def examples(trials: Trials) -> tuple[Tensor, Tensor]:
    """Return the first 250 samples scaled to [-1, 1] as in the paper, and the targets."""
    x = scale_to_unit_range(trials.data[:, :, :SAMPLES])
    return torch.tensor(x, dtype=torch.float32), torch.tensor(trials.y == 0, dtype=torch.float32)


def seventy(trials: Trials, skip: int = 0) -> tuple[Tensor, Tensor]:
    """The paper's training set: 35 trials of each class, after the first ``skip`` of each."""
    rows = [np.flatnonzero(trials.y == label)[skip : skip + 35] for label in (0, 1)]
    return examples(trials.select(np.sort(np.concatenate(rows))))
