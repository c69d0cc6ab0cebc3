"""What goes into a fit of many restarts, and what comes out."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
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
    """Restarts that have ended; every field has a row for each. See ``RestartFit``.

    ``weights`` are the kept ones and ``position`` the latest, both in the fit's ``Coordinates``.
    With ``damping`` and ``growth`` that is all that a restart needs to go on.
    """

    restart: Tensor
    weights: Tensor
    n_iter: Tensor
    n_attempts: Tensor
    kept_iter: Tensor
    curves: Tensor
    validation_curves: Tensor
    position: Tensor
    damping: Tensor
    growth: Tensor

    @classmethod
    def starting(cls, weights: Tensor, problem: Problem) -> "Finished":
        """Return the records of restarts before their first step, on the CPU."""
        restart = torch.arange(len(weights), device="cpu")
        curves = weights.new_full((len(restart), problem.options.max_iter + 1), math.nan)
        counts = [torch.zeros_like(restart) for _ in range(3)]
        damping = torch.full_like(restart, problem.first_damping, dtype=torch.float64)
        state = [weights.clone(), damping, torch.full_like(damping, 2.0)]
        return cls._make([restart, weights, *counts, curves, curves.clone(), *state])

    def rows(self, chosen: Sequence[int] | Tensor) -> "Finished":
        """Return a copy of some rows."""
        return Finished(*(torch.from_numpy(field.numpy()[np.asarray(chosen)]) for field in self))

    def fill(self, other: "Finished") -> None:
        """Copy other records into the rows of their restarts. Their curves may be shorter."""
        for field, values in zip(self, other, strict=True):
            columns = [slice(size) for size in values.shape[1:]]
            index: tuple[Any, ...] = other.restart.numpy(), *columns
            field.numpy()[index] = values.numpy()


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
    state
        What ``continue_from`` goes on from. Its form may change.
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
    state: Finished | None = None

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
