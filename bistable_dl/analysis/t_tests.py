"""The t-tests of the analyses, which give NaN where the data cannot support one."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from bistable_dl.trials import natural_key


def t_test(first: ArrayLike, second: ArrayLike, *, paired: bool) -> dict[str, Any]:
    """Test ``first - second`` against zero, in pairs or by Welch's test. NaN is left out."""
    a, b = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    if paired:
        both = np.isfinite(a) & np.isfinite(b)
        a, b = a[both], b[both]
    a, b = a[np.isfinite(a)], b[np.isfinite(b)]
    means = [float(x.mean()) if len(x) else math.nan for x in (a, b)]
    t = p = math.nan
    if min(len(a), len(b)) > 1:
        spread = np.ptp(a - b) if paired else np.ptp(a) + np.ptp(b)
        if spread > 1e-12 * max(np.abs(a).max(), np.abs(b).max()):
            t, p = stats.ttest_rel(a, b) if paired else stats.ttest_ind(a, b, equal_var=False)
    return {
        "test": "paired t" if paired else "Welch t",
        "n_first": len(a),
        "n_second": len(b),
        "mean_first": means[0],
        "mean_second": means[1],
        "difference": means[0] - means[1],
        "t": float(t),
        "p": float(p),
    }


def subject_means(table: pd.DataFrame, value: str, column: str) -> pd.DataFrame:
    """Return the mean of ``value`` as subjects by levels of ``column``, in natural order."""
    known = table[table[column].notna() & (table[column].astype(str) != "")]
    levels = known[column].astype(str).rename("level")
    means = known[value].astype(float).groupby([known["subject"], levels]).mean().unstack()
    return means[sorted(means, key=natural_key)]


def compare_levels(table: pd.DataFrame, value: str, column: str) -> list[dict[str, Any]]:
    """Test each pair of levels on one mean per subject.

    The test is paired if any subject has both levels, and then uses only those subjects.
    """
    means = subject_means(table, value, column)
    rows = []
    for first, second in itertools.combinations(means, 2):
        paired = bool((means[first].notna() & means[second].notna()).any())
        result = t_test(means[first], means[second], paired=paired)
        rows.append({"column": column, "value": value, "first": first, "second": second, **result})
    return rows
