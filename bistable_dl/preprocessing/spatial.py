"""Linear steps across channels: repairing bad ones, and re-referencing."""

from collections.abc import Sequence

import mne
import numpy as np
from numpy.typing import NDArray

HEAD_CENTRE = (0.0, 0.0, 0.04)


def flat_channels(x: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Mark the channels of ``(..., channels, times)`` that never vary, or hold only NaN."""
    varies = np.fmax.reduce(x, axis=-1) > np.fmin.reduce(x, axis=-1)
    return np.asarray(~varies.reshape(-1, x.shape[-2]).any(axis=0))


def interpolation_weights(info: mne.Info, bad: Sequence[int]) -> NDArray[np.float32]:
    """Return ``(bad, good)`` weights: MNE's spherical splines for EEG, its field maps for MEG."""
    # Interpolation is linear, so its matrix is what it does to the identity.
    probe = mne.EvokedArray(np.eye(info["nchan"]), info.copy(), verbose="error")
    probe.info["bads"] = [info["ch_names"][index] for index in bad]
    probe.interpolate_bads(origin=HEAD_CENTRE, mode="fast", verbose="error")
    return np.delete(probe.data[list(bad)], bad, axis=1).astype(np.float32)


def rereference(x: NDArray[np.float32], eeg: Sequence[int], reference: Sequence[int]) -> None:
    """Subtract the mean of the ``reference`` rows from the ``eeg`` rows, in place."""
    mean = sum(x[..., row, :].astype(np.float64) for row in reference) / len(reference)
    for row in eeg:
        x[..., row, :] -= mean
