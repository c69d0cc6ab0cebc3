"""Tests, intervals and effect sizes for scores that come one per subject, or per other unit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from bistable_dl.errors import check_choice

SIGN_FLIP_TESTS = {
    "permutation": "paired permutation test",
    "wilcoxon": "Wilcoxon signed-rank test",
}
TESTS = tuple(SIGN_FLIP_TESTS)
ALPHA, POWER = 0.05, 0.8
EXACT_UP_TO = 30
RESAMPLES = 50_000
# Scores are ratios of small counts, so equal differences often differ in their last bits.
_DECIMALS = 10


def _defined(values: ArrayLike) -> NDArray[np.float64]:
    array = np.asarray(values, dtype=float)
    return np.sort(array[np.isfinite(array)])


def _signed_sums(values: NDArray[np.float64]) -> NDArray[np.float64]:
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums - value, sums + value])
    return sums


def _sign_flip(values: NDArray[np.float64]) -> float:
    """Return the share of sign patterns whose sum is as far from zero as the observed one."""
    observed = abs(values.sum()) - 1e-9 * np.abs(values).sum()
    if observed <= 0:
        return 1.0
    if len(values) <= EXACT_UP_TO:
        # Meeting in the middle counts all 2**n patterns from two lists of 2**(n/2) sums.
        first, second = _signed_sums(values[::2]), np.sort(_signed_sums(values[1::2]))
        reached = (len(second) - np.searchsorted(second, observed - first)).sum()
        return float(2 * reached / 2 ** len(values))
    rng = np.random.default_rng(0)
    batches = (2.0 * rng.integers(2, size=(RESAMPLES // 10, len(values))) - 1 for _ in range(10))
    reached = sum((np.abs(signs @ values) >= observed).sum() for signs in batches)
    return float((reached + 1) / (RESAMPLES + 1))


def paired_p_value(differences: ArrayLike, test: str = "permutation") -> float:
    """Return the two-sided p-value for no difference; NaN with fewer than two pairs.

    ``permutation`` flips the signs of the differences, and ``wilcoxon`` those of their ranks.
    Both are exact, ties included, up to ``EXACT_UP_TO`` differences that are not zero.
    """
    check_choice("test", test, TESTS)
    values = _defined(differences)
    if len(values) < 2:
        return np.nan
    values = values[values.round(_DECIMALS) != 0]
    if test == "wilcoxon":
        values = np.sign(values) * stats.rankdata(np.abs(values).round(_DECIMALS))
    return _sign_flip(values)


def holm(p_values: ArrayLike) -> NDArray[np.float64]:
    """Adjust p-values for their number by Holm's step-down rule. NaN is not counted."""
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


def effect_size(differences: ArrayLike) -> float:
    """Return Cohen's d_z, the mean difference over its deviation; NaN if it does not vary."""
    values = _defined(differences)
    if len(values) < 2 or not np.ptp(values).round(_DECIMALS):
        return np.nan
    return float(values.mean() / values.std(ddof=1))


def effective_count(counts: ArrayLike) -> int:
    """Return how many trials are as precise as an unweighted mean over parts of these sizes."""
    sizes = np.asarray(counts, dtype=float)
    sizes = sizes[sizes > 0]
    return round(len(sizes) ** 2 / (1 / sizes).sum()) if len(sizes) else 0


@dataclass(frozen=True)
class Estimate:
    """A mean, its standard error, and the degrees of freedom of that."""

    mean: float = math.nan
    error: float = math.nan
    freedom: float = math.nan

    @property
    def margin(self) -> float:
        return float(stats.t.isf(ALPHA / 2, self.freedom) * self.error)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95 % interval."""
        return self.mean - self.margin, self.mean + self.margin

    def p_above(self, null: float) -> float:
        """Return the one-sided p-value."""
        return float(stats.t.sf((self.mean - null) / max(self.error, 1e-12), self.freedom))

    def detectable(self, alpha: float = ALPHA) -> float:
        """Return the least effect that a one-sided test finds with probability ``POWER``."""
        return float(stats.t.isf([alpha, 1 - POWER], self.freedom).sum() * self.error)


class Dependence(Enum):
    """How the units' scores hang together, through the data that trained their decoders."""

    NONE = "t-test"
    # Two units that train each other's decoders count one coincidence twice.
    MUTUAL = "corrected t-test"
    # Every unit is tried with the same few decoders, each of which is good or bad for all.
    CROSSED = "source-and-target jackknife"


@dataclass(frozen=True)
class UnitScores:
    """Scores by ``(unit, sources, stratum)``. Their mean weighs strata equally, then units.

    ``sources`` are the units that trained the decoder, where ``dependence`` is ``CROSSED``.
    Strata are the classes, where a unit holds only one. ``resolution`` is the least step of a
    unit's score: units that tie by luck do not vary by less.
    """

    values: Mapping[tuple[str, frozenset[str], int], float]
    dependence: Dependence = Dependence.NONE
    noun: str = "subject"
    resolution: float = 0.0

    def __sub__(self, other: UnitScores) -> UnitScores:
        shared = (key for key in self.values if key in other.values)
        return replace(self, values={key: self.values[key] - other.values[key] for key in shared})

    @property
    def units(self) -> list[str]:
        return sorted({unit for unit, _, _ in self.values})

    @property
    def strata(self) -> int:
        return len({stratum for _, _, stratum in self.values})

    @property
    def test_name(self) -> str:
        between = " in groups by class" * (self.strata > 1)
        return f"{self.dependence.value} over {len(self.units)} {self.noun}s{between}"

    @property
    def mean(self) -> float:
        return self.estimate().mean

    def by_unit(self) -> NDArray[np.float64]:
        """Return each unit's mean."""
        unit = np.unique([unit for unit, _, _ in self.values], return_inverse=True)[1]
        return np.bincount(unit, list(self.values.values())) / np.bincount(unit)

    def signed_ranks(self) -> UnitScores:
        """Return the scores as Wilcoxon's test sees them."""
        values = np.array(list(self.values.values())).round(_DECIMALS)
        ranks = np.sign(values) * (stats.rankdata(np.abs(values)) - (values == 0).sum())
        return replace(self, values=dict(zip(self.values, ranks, strict=True)), resolution=1.0)

    def estimate(self, null: float = 0.0) -> Estimate:
        """Return the mean with its jackknife error, which for plain scores is the usual one."""
        if not self.values:
            return Estimate()
        targets, sources, strata = zip(*self.values, strict=True)
        values, units = np.array(list(self.values.values())), self.units
        unit, stratum = np.searchsorted(units, targets), np.unique(strata, return_inverse=True)[1]
        cell, size = stratum * len(units) + unit, self.strata * len(units)

        def mean(keep: NDArray[np.bool_]) -> float:
            sums, counts = (
                np.bincount(cell[keep], weights, size).reshape(-1, len(units))
                for weights in (values[keep], None)
            )
            filled = (counts > 0).sum(axis=1)
            totals = (sums / np.maximum(counts, 1)).sum(axis=1)
            return float((totals / filled).mean()) if filled.all() else math.nan

        trainers = sorted(frozenset().union(*sources))
        everyone, centre = sorted({*units, *trainers}), mean(np.ones(len(values), dtype=bool))
        if len(units) <= self.strata:
            return Estimate(centre)
        named = np.array(targets, dtype=object)
        dropped = [mean((named != u) & np.array([u not in s for s in sources])) for u in everyone]
        error = math.sqrt((len(everyone) - 1) * np.var(dropped))
        error = max(error, self.resolution / math.sqrt(len(values)))
        if self.strata > 1:
            # Few units can fall into their classes by luck, and then show no spread at all.
            error = max(error, 2 * abs(centre - null) / len(units))
        error *= math.sqrt(2) if self.dependence is Dependence.MUTUAL else 1
        return Estimate(centre, error, min(len(units), len(trainers) or math.inf) - self.strata)


def paired_test(differences: UnitScores, test: str = "permutation") -> tuple[str, float]:
    """Return the name and the two-sided p-value of a test that the differences' mean is zero.

    Only independent units can have their signs flipped. Others get the t-test that allows for
    their dependence: of the differences, or with ``wilcoxon`` of their signed ranks.
    """
    if differences.dependence is Dependence.NONE:
        name = f"{SIGN_FLIP_TESTS[test]} over {len(differences.units)} {differences.noun}s"
        return name, paired_p_value(differences.by_unit(), test)
    ranked = test == "wilcoxon"
    p = (differences.signed_ranks() if ranked else differences).estimate().p_above(0)
    return differences.test_name + ", on signed ranks" * ranked, 2 * float(np.minimum(p, 1 - p))


@dataclass(frozen=True)
class Pooled:
    """A difference pooled over data sets. ``heterogeneity`` is I-squared, from 0 to 1."""

    difference: float
    low: float
    high: float
    heterogeneity: float
    p_value: float


def random_effects(means: ArrayLike, variances: ArrayLike) -> tuple[Estimate, float]:
    """Return DerSimonian and Laird's pooled mean with Knapp and Hartung's error, and I-squared.

    The error is never taken to be smaller than DerSimonian and Laird's own.
    """
    y, variance = np.asarray(means, dtype=float), np.asarray(variances, dtype=float)
    weights, freedom = 1 / variance, len(y) - 1
    q = (weights * (y - np.average(y, weights=weights)) ** 2).sum()
    excess = max(q - freedom, 0.0)
    between = excess / (weights.sum() - (weights**2).sum() / weights.sum()) if excess else 0.0
    weights = 1 / (variance + between)
    mean = float(np.average(y, weights=weights))
    error = math.sqrt(max(1, weights @ (y - mean) ** 2 / freedom) / weights.sum())
    return Estimate(mean, error, freedom), float(excess / q) if excess else 0.0


def meta_analysis(differences: Sequence[UnitScores], test: str = "permutation") -> Pooled:
    """Pool the differences of independent data sets.

    The estimate is a random-effects mean, whose interval is for data sets like these. The p-value
    is for these very ones, by Stouffer: each set's signed z, weighted by the root of its size.
    """
    estimates = [one.estimate() for one in differences]
    variances = [max(estimate.error, 1e-9) ** 2 for estimate in estimates]
    pooled, heterogeneity = random_effects([estimate.mean for estimate in estimates], variances)
    signs = [(one.signed_ranks() if test == "wilcoxon" else one).mean for one in differences]
    halves = np.array([paired_test(one, test)[1] / 2 for one in differences])
    z = np.sign(signs) * stats.norm.isf(halves.clip(min=1e-300))
    sizes = np.array([len(one.units) for one in differences])
    p_value = 2 * stats.norm.sf(abs(np.sqrt(sizes) @ z) / np.sqrt(sizes.sum()))
    return Pooled(pooled.mean, *pooled.interval, heterogeneity, float(p_value))
