"""The perceptron of Hramov et al. (2017), whose output is a root mean square over time."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from bistable_dl.errors import InputError, check_number


class RMSMLP(nn.Module):
    """One logistic network applied to every time sample, then the root mean square (eq. 5-8).

    Maps ``(batch, n_chans, times)`` to ``(batch,)`` for two classes, where an output at or above
    0.5 means the first, and to ``(batch, n_classes)`` for more.

    Parameters
    ----------
    n_chans
        Inputs at each time sample.
    hidden
        Width of each hidden layer; there may be any number of them.
    n_classes
        Two classes share one output. More get one each.
    """

    def __init__(
        self, n_chans: int, hidden: Sequence[int] | int = (19, 5), n_classes: int = 2
    ) -> None:
        super().__init__()
        widths = tuple(hidden) if isinstance(hidden, Sequence) else (hidden,)
        check_number("n_chans", n_chans, at_least=1, integer=True)
        check_number("n_classes", n_classes, at_least=2, integer=True)
        for width in widths:
            check_number("hidden", width, at_least=1, integer=True)
        self.n_chans = int(n_chans)
        self.hidden = tuple(map(int, widths))
        self.n_classes = int(n_classes)
        self.sizes = (self.n_chans, *self.hidden, 1 if n_classes == 2 else self.n_classes)
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(self.sizes))

    def time_course(self, x: Tensor) -> Tensor:
        """Return the output layer at every sample, as ``(batch, times, outputs)``."""
        if x.ndim != 3 or x.shape[1] != self.n_chans:
            raise InputError(
                f"The network takes (batch, {self.n_chans} channels, times), not {tuple(x.shape)}."
            )
        x = x.transpose(1, 2)
        for layer in self.layers:
            x = torch.sigmoid(layer(x))
        return x

    def forward(self, x: Tensor) -> Tensor:
        # Unlike a square root, the norm has a finite gradient where the output saturates at 0.
        rms = torch.linalg.vector_norm(self.time_course(x), dim=1) / math.sqrt(x.shape[2])
        return rms.squeeze(1)

    def targets(self, y: Tensor) -> Tensor:
        """Turn class indices into training targets. With two classes, class 0 has target 1."""
        dtype = next(self.parameters()).dtype
        if self.n_classes == 2:
            return (y == 0).to(dtype)
        return nn.functional.one_hot(y.long(), self.n_classes).to(dtype)

    def probabilities(self, outputs: Tensor) -> Tensor:
        """Turn outputs into ``(batch, n_classes)`` rows that sum to one."""
        if self.n_classes == 2:
            return torch.stack([outputs, 1 - outputs], dim=-1).clamp(0, 1)
        outputs = outputs.clamp_min(1e-12)
        return outputs / outputs.sum(-1, keepdim=True)
