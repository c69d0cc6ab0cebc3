"""Ocular correction: in each trial (Hramov et al. 2017, eq. 1-4), or over a whole recording."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray


def remove_ocular(x: ArrayLike, eog: ArrayLike, orthogonalise: bool = True) -> NDArray[np.float64]:
    """Project the EOG out of each trial.

    Parameters
    ----------
    x
        Shape ``(..., channels, times)``.
    eog
        Shape ``(..., eog channels, times)``, vertical first. A flat one removes nothing.
    orthogonalise
        Make each EOG orthogonal to those before it, so that the result is orthogonal to all.
        Without it, as the paper prints the method, the second step puts back some of the first.

    Returns
    -------
    numpy.ndarray
        The shape of ``x``. What is removed depends on each trial's own EOG, so classes whose eye
        movements differ can come to differ here even if their brain signals do not.
    """
    clean = np.array(x, dtype=np.float64)
    earlier: list[NDArray[np.float64]] = []
    for trace in np.moveaxis(np.asarray(eog, dtype=np.float64), -2, 0):
        size = np.linalg.norm(trace, axis=-1, keepdims=True)
        varies = np.ptp(trace, axis=-1, keepdims=True) > 0
        for unit in earlier if orthogonalise else ():
            trace = trace - unit * np.sum(unit * trace, axis=-1, keepdims=True)
        norm = np.linalg.norm(trace, axis=-1, keepdims=True)
        # What is left of a copy of an earlier EOG is rounding error, not a direction.
        unit = np.divide(trace, norm, out=np.zeros_like(trace), where=varies & (norm > 1e-6 * size))
        clean -= (clean @ unit[..., None]) * unit[..., None, :]
        earlier.append(unit)
    return clean


def regress_eog(
    x: NDArray[np.float32], rows: Sequence[int], eog: ArrayLike, usable: NDArray[np.bool_]
) -> None:
    """Subtract from some ``rows`` of a recording, in place, their regression on the EOG.

    ``x`` and ``eog`` are ``(channels, times)`` or ``(epochs, channels, times)``. One set of
    coefficients is fitted on the ``usable`` samples, so all trials are treated alike.
    """
    if not usable.any():
        return
    eyes = np.moveaxis(np.array(eog, dtype=np.float64), -2, -1)
    eyes -= eyes[usable].mean(axis=0)
    # A flat EOG, or a copy of another, is no direction of its own.
    weights = np.linalg.pinv(eyes[usable], 1e-6)
    for row in rows:
        x[..., row, :] -= eyes @ (weights @ x[..., row, :][usable])
