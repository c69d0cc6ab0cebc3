"""A fit's training curve, and the validation stopping that follows from it."""

import math
from dataclasses import dataclass, field

from torch import Tensor, nn

from bistable_dl.errors import InputError


@dataclass
class Curve:
    """Holds tensors and plain values only, since it goes into checkpoints as it is."""

    patience: int | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    best_loss: float = math.inf
    best_step: int = 0
    best_weights: dict[str, Tensor] | None = None

    def add(self, network: nn.Module, train_loss: float, val_loss: float | None) -> None:
        """Record one more epoch or step."""
        step = len(self.history) + 1
        if not math.isfinite(train_loss):
            raise InputError(
                f"Training diverged: the loss was {train_loss} in epoch {step}. Lower "
                "optimizer.lr, or use trainer.precision=32-true."
            )
        self.history.append({"step": step, "train_loss": train_loss})
        if val_loss is None:
            return
        self.history[-1]["val_loss"] = val_loss
        if self.patience is not None and val_loss < self.best_loss:
            self.best_loss, self.best_step = val_loss, step
            self.best_weights = {name: x.clone() for name, x in network.state_dict().items()}

    @property
    def out_of_patience(self) -> bool:
        return self.patience is not None and len(self.history) - self.best_step >= self.patience

    def restore_best(self, network: nn.Module) -> None:
        if self.best_weights is not None:
            network.load_state_dict(self.best_weights)
