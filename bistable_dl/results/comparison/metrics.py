"""The score that a comparison ranks by: one of ours, or a user's function."""

from __future__ import annotations

import inspect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl._code import Code, is_code
from bistable_dl._viz import text
from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.results.scores import SCORE_COLUMNS, SCORERS, Scorer

RANKING_METRICS = ("accuracy", "balanced_accuracy", "roc_auc", "kappa", "f1")
_SKLEARN_SCORES = ("y_score", "y_prob", "y_proba")


@dataclass(frozen=True)
class Metric:
    """``name`` is the score's column. Higher is better."""

    name: str
    score: Scorer

    @property
    def is_share(self) -> bool:
        """Whether it lies from 0 to 1, and is shown as a percentage."""
        return self.name in SCORERS and self.name != "kappa"

    @property
    def scale(self) -> int:
        return 100 if self.is_share else 1

    @property
    def words(self) -> str:
        return text.metric_name(self.name)

    @property
    def heading(self) -> str:
        return text.capitalised(self.words) + " %" * self.is_share

    def chance(self, n_classes: int) -> float:
        """Return what guessing scores, where that follows from the number of classes."""
        even = dict.fromkeys(("accuracy", "balanced_accuracy"), 1 / n_classes)
        return (even | {"roc_auc": 0.5, "kappa": 0.0}).get(self.name, math.nan)

    def shown(self, value: float, signed: bool = False) -> str:
        """Format a value, without its unit."""
        if self.is_share:
            return text.percent(value, signed)
        return text.number(value, "+" * signed + (".3f" if abs(value) < 10 else ".1f"))

    def interval(self, low: float, high: float, signed: bool = False) -> str:
        ends = f"{self.shown(low, signed)} to {self.shown(high, signed)}"
        return ends if math.isfinite(low) else text.MISSING


def _own(code: Code) -> Metric:
    function = code.bind()
    try:
        second = list(inspect.signature(function).parameters)[1]
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"The metric {code} must be a function of (y_true, y_pred), or of "
            f"(y_true, probabilities).{code.where()}"
        ) from None

    def score(y: NDArray[np.integer], probabilities: NDArray[np.float64]) -> float:
        answers: NDArray[Any] = probabilities.argmax(axis=1)
        if second == "probabilities" or second in _SKLEARN_SCORES:
            binary = second in _SKLEARN_SCORES and probabilities.shape[1] == 2
            answers = probabilities[:, 1] if binary else probabilities
        with code.blamed(always=True):
            value = function(y.copy(), answers.copy())
        try:
            return float(value)
        except (TypeError, ValueError):
            found = text.shortened(repr(value))
            raise InputError(f"The metric {code} must return one number, not {found}.") from None

    # Any other name could be a column of ours, whose values it would replace.
    taken = code.name in (*SCORERS, *SCORE_COLUMNS) or code.name in ("subject", "data", "model")
    return Metric("own_" * taken + code.name, score)


def metric_named(metric: Any) -> Metric:
    """Take one of ``RANKING_METRICS``, ``FILE.py:name``, ``package.module:name`` or a function."""
    if not isinstance(metric, str) or is_code(metric):
        return _own(Code.of(metric))
    if metric not in RANKING_METRICS:
        raise InputError(
            f"metric={metric!r} is not known.{suggestion(metric, RANKING_METRICS)} Choose from "
            f"{listing(RANKING_METRICS)}, or name a function of your own as FILE.py:name."
        )
    return Metric(metric, SCORERS[metric])


ACCURACY, BALANCED_ACCURACY = metric_named("accuracy"), metric_named("balanced_accuracy")
