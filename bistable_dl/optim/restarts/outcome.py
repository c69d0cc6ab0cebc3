"""What goes into a fit of many restarts, and what comes out."""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from bistable_dl.optim.flat import assign
from bistable_dl.optim.options import FIRST_DAMPING, StepOptions
from bistable_dl.optim.restarts.coordinates import Coordinates

Model = TypeVar("Model", bound=nn.Module)


class Examples(NamedTuple):
    """``x`` is ``(trials, channels, times)`` and ``targets`` is ``(trials, outputs)``."""

    x: Tensor
    targets: Tensor


@dataclass(frozen=True)
class Problem:
    """All that the restarts share."""

    coordinates: Coordinates
    train: Examples
    validation: Examples | None
    options: StepOptions

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.coordinates.sizes

    @property
    def n_params(self) -> int:
        return len(self.coordinates.metric)

    @property
    def first_damping(self) -> float:
        return FIRST_DAMPING * self.n_residuals

    @property
    def n_residuals(self) -> int:
        return self.train.targets.numel()


class Finished(NamedTuple):
    """Restarts that have ended; every field has a row for each. See ``RestartFit``."""

    restart: Tensor
    weights: Tensor
    n_iter: Tensor
    n_attempts: Tensor
    kept_iter: Tensor
    curves: Tensor
    validation_curves: Tensor

    @classmethod
    def starting(cls, restart: Tensor, weights: Tensor, max_iter: int) -> "Finished":
        """Return records to fill in, on the device of ``weights``."""
        curves = weights.new_full((len(restart), max_iter + 1), math.nan)
        counts = [torch.zeros_like(restart) for _ in range(3)]
        return cls._make([restart, weights, *counts, curves, curves.clone()])


@dataclass(frozen=True, eq=False)
class RestartFit:
    """Every restart of ``fit_restarts``, as CPU tensors with a row for each.

    Attributes
    ----------
    weights
        ``(restarts, parameters)``, in the order of ``model.parameters()``.
    rms_errors, validation_errors
        Root mean square error of those weights, without weight decay. The second is ``None``
        without validation trials.
    n_iter, n_attempts
        Accepted steps, and all steps tried.
    kept_iter
        The step that the weights are from: ``n_iter``, or earlier after validation stopping.
    curves, validation_curves
        ``(restarts, max_iter + 1)`` errors before the first step and after each; NaN past the last.
    ranking
        Restarts from best to worst, by the error that ``select`` names.
    engine
        ``kernel`` or ``torch``.
    """

    weights: Tensor
    rms_errors: Tensor
    validation_errors: Tensor | None
    n_iter: Tensor
    n_attempts: Tensor
    kept_iter: Tensor
    curves: Tensor
    validation_curves: Tensor | None
    ranking: Tensor
    engine: str

    @property
    def best(self) -> int:
        """The restart whose weights were loaded into the model."""
        return int(self.ranking[0])

    def load(self, model: Model, restart: int) -> Model:
        """Copy one restart's weights into ``model``, and return it."""
        assign(list(model.parameters()), self.weights[restart])
        return model

    def ensemble(self, model: Model, count: int | None = None) -> list[Model]:
        """Return copies of ``model`` that hold the best ``count`` restarts, or all of them.

        Average their outputs. Their weights cannot be averaged, as hidden units have no order.
        """
        return [self.load(copy.deepcopy(model), i) for i in self.ranking[:count].tolist()]
