"""h² for all channel pairs and all shifts in one pass over each source channel.

The regression curve is straight within each half bin of x, so the residual follows from a few
sums per half bin: of 1, x and x², which no shift changes, and of y and xy. With the signals
stored time by channel, the y of all channels at all shifts around one sample are one contiguous
stretch of memory, and the whole work is adding such stretches up.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from bistable_dl.analysis.coupling.correlation_ratio import curve_weights, half_bins, unit_range

# Samples are visited half bin by half bin within blocks that stay in the cache.
_BLOCK = 2048
# Below this share of y's sum of squares, its variance is rounding error: y is constant.
_CONSTANT = 1e-11


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _add_stretches(
    flat: NDArray[np.float64],
    starts: NDArray[np.intp],
    position: NDArray[np.float64],
    cell: NDArray[np.intp],
    sums: NDArray[np.float64],
    products: NDArray[np.float64],
) -> None:
    """Add each sample's stretch of ``flat`` to its cell: as it is, and times its position."""
    width = sums.shape[1]
    members = np.empty(_BLOCK, dtype=np.intp)
    for block in range(0, len(cell), _BLOCK):
        for number in range(len(sums)):
            count = 0
            for t in range(block, min(block + _BLOCK, len(cell))):
                members[count] = t
                count += cell[t] == number
            total, product = sums[number], products[number]
            # Four at a time, since loading and storing the totals costs more than the sums.
            for k in range(0, count - 3, 4):
                p, q, r, s = members[k], members[k + 1], members[k + 2], members[k + 3]
                a, b, c, d = (
                    flat[starts[p] :],
                    flat[starts[q] :],
                    flat[starts[r] :],
                    flat[starts[s] :],
                )
                xa, xb, xc, xd = position[p], position[q], position[r], position[s]
                for i in range(width):
                    ya, yb, yc, yd = a[i], b[i], c[i], d[i]
                    total[i] += (ya + yb) + (yc + yd)
                    product[i] += xa * ya + xb * yb + xc * yc + xd * yd
            for k in range(count - count % 4, count):
                a, xa = flat[starts[members[k]] :], position[members[k]]
                for i in range(width):
                    total[i] += a[i]
                    product[i] += xa * a[i]


class LagCurves:
    """h² of every channel at ``samples + shift`` on every channel at ``samples``.

    ``signals`` is finite ``(channels, times)``; shifts run from ``-reach`` to ``reach``.
    """

    def __init__(
        self, signals: NDArray[Any], samples: NDArray[np.intp], reach: int, bins: int
    ) -> None:
        self._signals, self._samples, self._bins = signals, samples, bins
        targets = unit_range(signals)
        targets -= targets.mean(axis=1, keepdims=True)
        self._flat = targets.T.ravel()
        self._starts = (samples - reach) * len(signals)
        self._width = (2 * reach + 1) * len(signals)
        one_cell = np.zeros(len(samples), dtype=np.intp)
        squares, _ = self._sums(self._flat**2, self._starts, np.zeros(len(samples)), one_cell, 1)
        self._squares = squares[0]

    def compute(self, roll: int = 0, threads: int | None = None) -> NDArray[np.float64]:
        """Return ``(sources, targets, shifts)``. ``roll`` first rotates the targets in time."""
        n_chans = len(self._signals)
        one_source = partial(self._source, np.roll(self._starts, roll))
        with ThreadPoolExecutor(threads or numba.config.NUMBA_NUM_THREADS) as pool:
            curves = np.array(list(pool.map(one_source, range(n_chans))))
        return curves.reshape(n_chans, -1, n_chans).transpose(0, 2, 1)

    def _sums(
        self,
        flat: NDArray[np.float64],
        starts: NDArray[np.intp],
        position: NDArray[np.float64],
        cell: NDArray[np.intp],
        n_cells: int,
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        sums, products = np.zeros((n_cells, self._width)), np.zeros((n_cells, self._width))
        _add_stretches(flat, starts, position, cell, sums, products)
        return sums, products

    def _source(self, starts: NDArray[np.intp], channel: int) -> NDArray[np.float64]:
        bins = self._bins
        position, cell = half_bins(self._signals[channel, self._samples], bins)
        n, x, xx = (np.bincount(cell, w, 2 * bins) for w in (None, position, position**2))
        y, xy = self._sums(self._flat, starts, position, cell, 2 * bins)
        counts = n[::2] + n[1::2]
        filled = np.flatnonzero(counts)
        means = (y[::2] + y[1::2])[filled] / counts[filled, None]
        a, b = curve_weights(filled, bins)
        # The sum of (y - f)² is y'y - 2 q'(a'y + b'xy) + q'Gq, for the bin means q.
        gram = a.T @ (n[:, None] * a + x[:, None] * b) + b.T @ (x[:, None] * a + xx[:, None] * b)
        residual = self._squares + (means * (gram @ means - 2 * (a.T @ y + b.T @ xy))).sum(axis=0)
        total = self._squares - y.sum(axis=0) ** 2 / len(cell)
        return np.asarray(1 - residual / np.where(total > _CONSTANT * self._squares, total, np.nan))
