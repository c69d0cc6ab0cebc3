"""An optimizer that sees all its parameters as one vector."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bistable_dl.errors import InputError


class FlatOptimizer(torch.optim.Optimizer):
    """Keeps its state under the first parameter, as ``torch.optim.LBFGS`` does."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError(
                f"{type(self).__name__} moves all parameters together, so it takes one group."
            )
        super().add_param_group(param_group)

    @property
    def stopped(self) -> bool:
        """Whether training is over. Further steps change nothing."""
        return bool(self._shared.get("stopped", False))

    @property
    def n_iter(self) -> int:
        """The number of accepted steps."""
        return int(self._shared.get("n_iter", 0))

    @property
    def _shared(self) -> dict[str, Any]:
        state: dict[str, Any] = self.state[self.param_groups[0]["params"][0]]
        return state

    @property
    def _trainable(self) -> list[Tensor]:
        return [p for p in self.param_groups[0]["params"] if p.requires_grad]

    def _weights(self) -> Tensor:
        return flatten(self._trainable)

    def _assign(self, weights: Tensor) -> None:
        assign(self._trainable, weights)


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Return a detached copy of the tensors, end to end."""
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


@torch.no_grad()
def assign(parameters: Sequence[Tensor], weights: Tensor) -> None:
    """Copy a vector into parameters. ``vector_to_parameters`` would share its memory instead."""
    parts = weights.split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.copy_(part.view_as(parameter))
