"""Training curves of a run's folds."""

import numpy as np
import pandas as pd

from bistable_dl.results.run import Run


def fold_curves(run: Run) -> pd.DataFrame:
    """Return a row per fold and step: ``fold``, ``step`` and the numbers that the fit recorded."""
    rows = [
        {"fold": fold.index, "step": position, **row}
        for fold in run.folds
        for position, row in enumerate(fold.history)
    ]
    if not rows:
        return pd.DataFrame({"fold": [], "step": []})
    curves = pd.DataFrame(rows).select_dtypes("number")
    return curves.replace([np.inf, -np.inf], np.nan)


def mean_curve(curves: pd.DataFrame) -> pd.DataFrame:
    """Average over folds. One that stopped early keeps its last value, so the mean has no jumps."""
    if curves.empty:
        return curves.drop(columns="fold")
    wide = curves.groupby(["step", "fold"]).mean().unstack("fold").ffill()
    return wide.T.groupby(level=0, sort=False).mean().T.reset_index()
