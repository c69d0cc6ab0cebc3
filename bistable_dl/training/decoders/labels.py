"""The checks of trials that every decoder makes."""

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.trials import Trials


def checked_labels(trials: Trials, least: int = 2) -> NDArray[np.int64]:
    """Return the class indices, refusing unlabelled trials and fewer than ``least`` classes."""
    y = trials.y
    if (y < 0).any():
        raise InputError(
            f"Trials {listing(trials.table['trial'][y < 0], 5)} have no label, and cannot be "
            "trained on. Select the labelled trials."
        )
    if len(present := np.unique(y)) < least:
        raise InputError(
            f"Training needs trials of at least two classes, but these {len(y)} hold: "
            f"{listing(trials.classes[index] for index in present)}."
        )
    return y


def check_shape(trials: Trials, n_chans: int, n_times: int | None) -> None:
    """Refuse trials unlike those trained on. ``n_times`` is ``None`` if any length will do."""
    if trials.n_chans != n_chans or n_times not in (None, trials.n_times):
        length = "" if n_times is None else f" x {n_times} samples"
        raise InputError(
            f"The decoder was trained on {n_chans} channels{length}, but these trials have "
            f"{trials.n_chans} channels x {trials.n_times} samples."
        )
