"""h² for 19 channels, 10 minutes at 250 Hz and 101 shifts, against a plain NumPy loop.

Both run on one thread, on smoothed noise with a shared source. ``association`` is timed on all
342 ordered pairs. The loop bins x with ``digitize``, takes the means with ``bincount`` and the
curve with ``interp`` for each pair and shift; it is timed on three pairs and scaled up. The two
must agree on those pairs. Compiling the kernel, which happens once per installation, is left out.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from benchmarks.harness import Result, best_times
from bistable_dl.analysis import association

CHANNELS, SFREQ, SECONDS, REACH, BINS = 19, 250, 600, 50, 10
PAIRS = [(0, 1), (7, 3), (18, 11)]


def plain_h2(x: NDArray[np.float64], y: NDArray[np.float64]) -> float:
    edges = np.linspace(x.min(), x.max(), BINS + 1)
    index = np.digitize(x, edges[1:-1])
    counts = np.bincount(index, minlength=BINS)
    p = ((edges[:-1] + edges[1:]) / 2)[counts > 0]
    q = np.bincount(index, y, BINS)[counts > 0] / counts[counts > 0]
    first = q[0] + (edges[0] - p[0]) * (q[1] - q[0]) / (p[1] - p[0])
    last = q[-1] + (edges[-1] - p[-1]) * (q[-1] - q[-2]) / (p[-1] - p[-2])
    curve = np.interp(x, np.r_[edges[0], p, edges[-1]], np.r_[first, q, last])
    return float(1 - np.mean((y - curve) ** 2) / y.var())


def run() -> list[Result]:
    noise = np.random.default_rng(0).standard_normal((CHANNELS + 1, SECONDS * SFREQ))
    signals = 1e-6 * lfilter([1.0], [1.0, -0.9], noise[1:] + noise[0])
    length = signals.shape[1] - 2 * REACH
    found = {}

    def ours() -> None:
        curves = association(signals, SFREQ, max_shift=REACH / SFREQ, threads=1).curves
        found["ours"] = np.array([curves[pair] for pair in PAIRS])

    def loop() -> None:
        found["loop"] = np.array(
            [
                plain_h2(signals[i, REACH:-REACH], signals[j, start : start + length])
                for i, j in PAIRS
                for start in range(2 * REACH + 1)
            ]
        ).reshape(len(PAIRS), -1)

    association(signals[:, :1000], SFREQ)
    with threadpool_limits(1):
        fast, slow = best_times(ours, loop, repeats=3)
    np.testing.assert_allclose(found["ours"], found["loop"], atol=1e-9)
    slow *= CHANNELS * (CHANNELS - 1) / len(PAIRS)
    return [
        Result(
            work="h², 19 channels x 10 min x 101 shifts",
            peer="NumPy loop",
            value=slow / fast,
            floor=10,
            detail=f"{fast:.2f} s against {slow:.0f} s, one thread",
        )
    ]
