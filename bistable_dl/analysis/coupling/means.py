"""The mean lag curves of many recordings, subjects or windows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.analysis.coupling.channels import Association

ALPHA = 0.05
MOST_CURVES = 5000


class MeanAssociation:
    """Averages ``Association`` results as they come. Channels are matched by name."""

    def __init__(self) -> None:
        self.count, self.tested = 0, False
        self._names: list[str] = []
        self._shifts = np.empty(0)
        self._sums = np.zeros((0, 0, 0))
        self._counts = self._significant = np.zeros((0, 0))

    def add(self, found: Association) -> None:
        if not self.count:
            self._shifts, self._sums = found.shifts, np.zeros((0, 0, len(found.shifts)))
        if new := [name for name in found.ch_names if name not in self._names]:
            self._names += new
            self._sums = np.pad(self._sums, [(0, len(new)), (0, len(new)), (0, 0)])
            self._counts = np.pad(self._counts, (0, len(new)))
            self._significant = np.pad(self._significant, (0, len(new)))
        curves = found.curves
        if not np.array_equal(found.shifts, self._shifts):
            units = np.eye(len(found.shifts))
            curves = curves @ np.array([np.interp(self._shifts, found.shifts, u) for u in units])
        rows = [self._names.index(name) for name in found.ch_names]
        place, defined = np.ix_(rows, rows), np.isfinite(curves.sum(axis=2))
        self._sums[place] += np.where(defined[..., None], curves, 0)
        self._counts[place] += defined
        self._significant[place] += defined & (found.p_corrected <= ALPHA)
        self.count, self.tested = self.count + 1, bool(len(found.null))

    def _per_part(self, totals: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray((totals.T / np.where(self._counts > 0, self._counts, np.nan).T).T)

    @property
    def mean(self) -> Association:
        """Strength, delay and direction as the mean curves give them."""
        null = np.empty((0, *self._counts.shape))
        return Association(tuple(self._names), self._shifts, self._per_part(self._sums), null, 0)

    def table(self) -> pd.DataFrame:
        """The pairs of ``mean``, strongest first.

        ``n`` counts the parts, and ``significant`` is the share of them with a corrected p of
        at most 0.05.
        """
        pairs = ~np.eye(len(self._names), dtype=bool)
        table = self.mean.table().assign(n=self._counts[pairs].astype(int))
        if self.tested:
            table["significant"] = self._per_part(self._significant)[pairs]
        return table.sort_values("h2", ascending=False, kind="stable", ignore_index=True)

    def curve_table(self) -> pd.DataFrame:
        """The mean curves of the strongest pairs, with a row per pair and shift."""
        pairs, names = self.table()[["source", "target"]][:MOST_CURVES], pd.Index(self._names)
        curves = self.mean.curves[tuple(names.get_indexer(pairs[end]) for end in pairs)]
        table = pairs.loc[pairs.index.repeat(len(self._shifts))]
        return table.assign(shift=np.tile(self._shifts, len(pairs)), h2=curves.ravel())
