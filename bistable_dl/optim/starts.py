"""First weights. A restart's depend on the seed, its number and the training trials alone."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor


def starter(init: str, sizes: Sequence[int], x: Tensor, seed: int) -> Callable[[int], Tensor]:
    """Return a function from a restart's number to its first weights, on the CPU."""

    def start(restart: int) -> Tensor:
        rng = np.random.default_rng([seed, restart])
        parts = []
        for inputs, units in pairwise(sizes):
            bound = inputs**-0.5 * (1 if init == "uniform" else 4)
            matrix = rng.uniform(-bound, bound, (units, inputs))
            bias = rng.uniform(-bound, bound, units)
            if init == "scaled" and parts:
                bias = -0.5 * matrix.sum(1)
            parts += [matrix.ravel(), bias]
        return torch.from_numpy(np.concatenate(parts))

    return start
