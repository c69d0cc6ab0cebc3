"""Tests and effect sizes for paired scores, one pair per subject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from bistable_dl.errors import check_choice

TESTS = ("permutation", "wilcoxon")
ALPHA = 0.05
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


def guessing_threshold(n: int, rate: float, alpha: float = ALPHA) -> float:
    """Return the accuracy on ``n`` trials that guesses, each right at ``rate``, rarely exceed."""
    return float(stats.binom.ppf(1 - alpha, n, rate) / n) if n else np.nan


@dataclass(frozen=True)
class Pooled:
    """A difference pooled over data sets. ``heterogeneity`` is I-squared, from 0 to 1."""

    difference: float
    low: float
    high: float
    heterogeneity: float
    p_value: float


def random_effects(means: ArrayLike, variances: ArrayLike) -> tuple[float, float, float]:
    """Return DerSimonian and Laird's pooled mean, its standard error, and I-squared."""
    y, variance = np.asarray(means, dtype=float), np.asarray(variances, dtype=float)
    weights = 1 / variance
    q = (weights * (y - np.average(y, weights=weights)) ** 2).sum()
    excess = max(q - (len(y) - 1), 0.0)
    between = excess / (weights.sum() - (weights**2).sum() / weights.sum()) if excess else 0.0
    weights = 1 / (variance + between)
    mean = np.average(y, weights=weights)
    return float(mean), float(weights.sum() ** -0.5), float(excess / q) if excess else 0.0


def meta_analysis(differences: Sequence[ArrayLike], test: str = "permutation") -> Pooled:
    """Pool the subjects' differences of independent data sets, each with two or more subjects.

    The estimate is a random-effects mean. Its own test rejects too often with few data sets, so
    the p-value is Stouffer's: each set's signed z, weighted by the root of its size.
    """
    samples = [_defined(values) for values in differences]
    sizes = np.array([len(sample) for sample in samples])
    means = np.array([sample.mean() for sample in samples])
    # The floor, a deviation of one point, keeps a set with equal differences from taking over.
    variances = np.array([max(sample.var(ddof=1), 1e-4) for sample in samples]) / sizes
    mean, error, heterogeneity = random_effects(means, variances)
    signs = means
    if test == "wilcoxon":
        rounded = (sample.round(_DECIMALS) for sample in samples)
        signs = np.array([np.sign(x[x != 0]) @ stats.rankdata(np.abs(x[x != 0])) for x in rounded])
    z = np.sign(signs) * stats.norm.isf([paired_p_value(sample, test) / 2 for sample in samples])
    p_value = 2 * stats.norm.sf(abs(np.sqrt(sizes) @ z) / np.sqrt(sizes.sum()))
    margin = float(stats.norm.isf(ALPHA / 2)) * error
    return Pooled(mean, mean - margin, mean + margin, heterogeneity, float(p_value))
