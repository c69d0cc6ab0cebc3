"""Scalings that learn nothing from other trials."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

# A typical amplitude of each sensor type: 500 fT, 100 fT/cm and, for any electrode, 20 µV.
TYPICAL_MEG = {"mag": 500e-15, "ref_meg": 500e-15, "grad": 100e-13}
TYPICAL_VOLTS = 20e-6


def scale_to_unit_range(x: ArrayLike) -> NDArray[np.float32]:
    """Map each trial and channel onto [-1, 1]. A flat one becomes zeros.

    Parameters
    ----------
    x
        Signals, ``(..., times)``.

    Returns
    -------
    numpy.ndarray
        float32, in the shape of ``x``.
    """
    values = np.asarray(x, dtype=np.float32)
    low = values.min(axis=-1, keepdims=True)
    width = values.max(axis=-1, keepdims=True) - low
    flat = width == 0
    scaled = np.asarray(values - low)
    scaled /= np.where(flat, 1, width / 2)
    scaled -= ~flat
    return scaled


def type_factors(ch_types: Sequence[str]) -> NDArray[np.float32]:
    """Return what each channel is multiplied by, so that mixed sensor types are of like size.

    Channels that all share one unit keep it.
    """
    typical = np.array([TYPICAL_MEG.get(kind, TYPICAL_VOLTS) for kind in ch_types])
    return (1 / typical if len(set(typical)) > 1 else np.ones(len(typical))).astype(np.float32)
