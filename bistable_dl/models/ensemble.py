"""Several RMS networks that answer as one."""

from collections.abc import Sequence
from typing import cast

from torch import Tensor, nn

from bistable_dl.models.rms import RMSMLP


class RMSEnsemble(nn.Module):
    """The mean output of ``members`` RMS networks: the restarts that a fit kept, best first."""

    def __init__(
        self, n_chans: int, hidden: Sequence[int], n_classes: int = 2, members: int = 1
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList(RMSMLP(n_chans, hidden, n_classes) for _ in range(members))

    @property
    def first(self) -> RMSMLP:
        return cast(RMSMLP, self.members[0])

    def forward(self, x: Tensor) -> Tensor:
        return cast(Tensor, sum(member(x) for member in self.members)) / len(self.members)

    def targets(self, y: Tensor) -> Tensor:
        return self.first.targets(y)

    def probabilities(self, outputs: Tensor) -> Tensor:
        return self.first.probabilities(outputs)
