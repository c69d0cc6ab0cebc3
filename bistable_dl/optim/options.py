"""The choices and constants of Levenberg-Marquardt. Importing this does not import torch."""

from dataclasses import dataclass

from bistable_dl.errors import check_choice, check_number

RULES = ("whitened", "gain_ratio", "plain")
INITS = ("scaled", "uniform")
SELECTIONS = ("train", "validation")
ENGINES = ("auto", "kernel", "torch")

FIRST_DAMPING = 3e-4
"""Restarts begin with this much for each residual."""
MIN_DAMPING = 1e-12
MAX_DAMPING = 1e10
"""A fit that needs more damping than this to lower its loss has converged."""


@dataclass(frozen=True, kw_only=True)
class StepOptions:
    """All that decides where a restart goes from its first weights."""

    max_iter: int
    rule: str
    weight_decay: float
    error_goal: float
    patience: int | None

    def __post_init__(self) -> None:
        check_number("max_iter", self.max_iter, at_least=0, integer=True)
        check_choice("rule", self.rule, RULES)
        check_number("weight_decay", self.weight_decay, at_least=0)
        check_number("error_goal", self.error_goal, at_least=0)
        check_number("patience", self.patience, at_least=1, integer=True, optional=True)
