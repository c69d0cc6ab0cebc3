"""Whether predictions are above chance. Every table, page and log quotes this."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl._viz.text import capitalised, counted, interval, p_text, percent
from bistable_dl.results.claims.design import (
    Design,
    NotTestableError,
    Tested,
    TrainedOn,
    choose_design,
)
from bistable_dl.stats import ALPHA, POWER, Estimate, holm

ABOVE, NOT_SHOWN, NOT_TESTABLE = "above chance", "not shown to be above chance", "not testable"


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """The outcome of testing balanced accuracy against chance.

    Parameters
    ----------
    chance
        One over the number of classes.
    test
        The test's name; empty if no valid test exists.
    obstacle
        Why there is no test, and what would allow one.
    estimate
        Balanced accuracy as the test takes it, with its standard error.
    p_value
        One-sided, and not corrected. NaN without a test.
    p_holm
        The same, corrected for the ``compared`` configurations.
    compared
        How many configurations were tested together.
    refits
        The balanced accuracies on permuted labels, if the test is by refitting. The standard error
        is then their spread, which gives no interval.
    """

    chance: float
    test: str = ""
    obstacle: str = ""
    estimate: Estimate = field(default_factory=Estimate)
    p_value: float = math.nan
    p_holm: float = math.nan
    compared: int = 1
    refits: tuple[float, ...] = ()

    @property
    def above_chance(self) -> bool:
        return bool(self.p_holm <= ALPHA)

    @property
    def score(self) -> float:
        return self.estimate.mean

    @property
    def interval(self) -> tuple[float, float]:
        """The 95 % interval of ``score``, which never ends below chance.

        What one fold tests the others lack, and that can hold a useless decoder far below it.
        """
        if self.refits:
            return math.nan, math.nan
        low, high = np.clip(self.estimate.interval, 0, 1)
        return float(low), float(np.maximum(high, self.chance))

    @property
    def detectable(self) -> float:
        """The least excess over chance that this study would show four times in five."""
        if self.refits and self.compared / (len(self.refits) + 1) > ALPHA:
            return math.inf
        return self.estimate.detectable(ALPHA / self.compared)

    @property
    def label(self) -> str:
        """The verdict in a few words."""
        return ABOVE if self.above_chance else NOT_SHOWN if self.test else NOT_TESTABLE

    @property
    def sentence(self) -> str:
        """The verdict with its test and its numbers, or with the reason why there is none."""
        if not self.test:
            return f"{capitalised(self.label)}: {self.obstacle.rstrip('.')}."
        p = p_text(self.p_holm)
        corrected = f", corrected for {self.compared} configurations" * (self.compared > 1)
        if self.refits:
            against = f"against {percent(float(np.mean(self.refits)))} % on permuted labels"
        else:
            against = f"(95 % interval {interval(*self.interval)}) against {percent(self.chance)} %"
        sentence = (
            f"{capitalised(self.label)}: balanced accuracy {percent(self.score)} % {against}, "
            f"p {'< ' + p[1:] if p[0] == '<' else '= ' + p}{corrected} ({self.test})."
        )
        return sentence if self.above_chance else f"{sentence} {self._reach}"

    @property
    def _reach(self) -> str:
        if self.refits and math.isinf(self.detectable):
            needed = math.ceil(self.compared / ALPHA) - 1
            return f"No effect could have been shown: that needs protocol.permutations={needed}."
        if self.chance + self.detectable > 1:
            return "The study is too small to show even a perfect decoder reliably."
        return (
            f"The smallest effect that this study could show, with {100 * POWER:.0f} % power, is "
            f"{percent(self.detectable)} points."
        )


def corrected(verdicts: Sequence[Verdict]) -> list[Verdict]:
    """Correct verdicts for having been made together, by Holm's method."""
    adjusted = holm([verdict.p_value for verdict in verdicts])
    compared = max(1, int(np.isfinite(adjusted).sum()))
    return [
        replace(verdict, p_holm=float(p), compared=compared)
        for verdict, p in zip(verdicts, adjusted, strict=True)
    ]


def voided(leaks: Iterable[Mapping[str, Any]]) -> str:
    """Return why nothing may be claimed from a run with these leaks, or an empty text."""
    messages = dict.fromkeys(leak["message"] for leak in leaks if leak["voids_claim"])
    return f"a leak could explain the score. {' '.join(messages)}" if messages else ""


def by_design(design: Design) -> Verdict:
    """Test by the spread of balanced accuracy over a design's units."""
    scores, chance = design.balanced_accuracy(), 1 / design.tested.n_classes
    estimate = scores.estimate(chance)
    test = f"one-sided {scores.test_name}"
    if design.left_out:
        near = counted(design.tested.timeline.memory, "trial")
        test += f", without the {100 * design.left_out:.0f} % of trials within {near} of training"
    if math.isnan(p := estimate.p_above(chance)):
        return Verdict(
            chance=chance, obstacle=f"too few {design.noun}s hold the classes for a test"
        )
    return Verdict(chance=chance, test=test, estimate=estimate, p_value=p, p_holm=p)


def by_refits(observed: float, permuted: Sequence[float], scheme: str, chance: float) -> Verdict:
    """Test a balanced accuracy against those of refits on permuted labels."""
    null = np.asarray(permuted, dtype=float)
    p = float((1 + (null >= observed - 1e-12).sum()) / (1 + len(null)))
    return Verdict(
        chance=chance,
        test=f"permutation test of {counted(len(null), 'refit')} with {scheme}",
        estimate=Estimate(observed, null.std(ddof=1), len(null) - 1),
        p_value=p,
        p_holm=p,
        refits=tuple(null.tolist()),
    )


def judge(
    predictions: pd.DataFrame,
    table: pd.DataFrame,
    trained_on: TrainedOn,
    leaks: Iterable[Mapping[str, Any]] = (),
) -> Verdict:
    """Test whether cross-validated predictions are above chance.

    Parameters
    ----------
    predictions
        A row per prediction: ``fold``, ``trial``, ``label`` and ``predicted``. The last two are
        both class names, or both positions.
    table
        The trial table that the folds were made from.
    trained_on
        For each ``fold``, the rows of ``table`` whose labels its decoder was given:
        ``{fold.index: fold.labelled for fold in folds}``.
    leaks
        As in ``run.json``. One with ``voids_claim`` means that there is no test.

    Returns
    -------
    Verdict
        Not corrected for other configurations.
    """
    chance = 1 / table["label"].nunique()
    if obstacle := voided(leaks):
        return Verdict(chance=chance, obstacle=obstacle)
    try:
        return by_design(choose_design(Tested.of(table, [(predictions, trained_on)])))
    except NotTestableError as error:
        return Verdict(chance=chance, obstacle=str(error))
