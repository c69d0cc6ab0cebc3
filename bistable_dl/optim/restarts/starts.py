"""First weights. A restart's depend on the seed, its number and the training trials alone."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from bistable_dl.optim.restarts.coordinates import Array, Moments

_INPUT_GAIN = 2.0
"""Deviation over the training samples of what enters a unit of the first layer."""
_SPREAD = 2.0
"""Deviation over those units of its mean, so that they bend in different places."""
_HIDDEN_GAIN = 6.0
"""The logistic's slope is at most 1/4, so about this gain passes signals on undiminished."""


def starter(init: str, sizes: Sequence[int], moments: Moments, seed: int) -> Callable[[int], Array]:
    """Return a function from a restart's number to weights in the order of the model's."""
    # Half-way to white: weak components count, but do not swamp the strong ones.
    colour, deviation = moments.power(-0.25), moments.power(0.5)

    def uniform(restart: int) -> Array:
        """As ``torch.nn.Linear`` draws them."""
        rng = np.random.default_rng([seed, restart])
        return np.concatenate(
            [rng.uniform(-1, 1, (n + 1) * units) / n**0.5 for n, units in pairwise(sizes)]
        )

    def scaled(restart: int) -> Array:
        """Every unit starts in the bend of its logistic, whatever the scale of the signals."""
        rng = np.random.default_rng([seed, restart])
        matrix = np.einsum("ik,kj->ij", rng.standard_normal((sizes[1], sizes[0])), colour)
        spread = np.linalg.norm(np.einsum("ik,kj->ij", matrix, deviation), axis=1, keepdims=True)
        matrix *= _INPUT_GAIN / spread
        centre = _SPREAD * rng.standard_normal(sizes[1])
        parts = [matrix.ravel(), centre - (matrix * moments.mean).sum(1)]
        # The probit approximation to the mean of a logistic with Gaussian input.
        mean = 1 / (1 + np.exp(-centre / np.sqrt(1 + np.pi * _INPUT_GAIN**2 / 8)))
        for n, units in pairwise(sizes[1:]):
            matrix = _HIDDEN_GAIN / n**0.5 * rng.standard_normal((units, n))
            parts += [matrix.ravel(), -(matrix * mean).sum(1)]
            mean = np.full(units, 0.5)
        return np.concatenate(parts)

    return uniform if init == "uniform" else scaled
