"""Morlet band power against MNE's ``tfr_array_morlet`` followed by averaging.

The work is Sen et al.'s: trials of 124 sensors x 1.2 s x 1,000 Hz, turned into four bands x four
segments. Both sides use the same 28 wavelets on the same brown noise, on one thread. MNE runs
with its FFT and without decimation, and its power is averaged over each band and segment. The
times are the best of three, so they leave out the filters that ``band_power`` builds on its first
call (about 0.1 s). Working memory is the peak of NumPy's allocations, the result aside.
"""

import tracemalloc
from typing import Any

import numpy as np
from mne.time_frequency import tfr_array_morlet
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from benchmarks.harness import Result, best_times
from bistable_dl.features.power import BANDS, band_frequencies, band_power

SFREQ, N_CYCLES, SEGMENTS = 1000.0, 6.0, 4
USED = [BANDS[name] for name in ("alpha", "beta", "low_gamma", "high_gamma")]
PEER = "MNE tfr_array_morlet, then averaging"


def _with_mne(x: NDArray[Any]) -> NDArray[Any]:
    freqs = [band_frequencies(band) for band in USED]
    power = tfr_array_morlet(
        x, SFREQ, np.concatenate(freqs), N_CYCLES, output="power", verbose="error"
    )
    segments = power.reshape(*power.shape[:3], SEGMENTS, -1).mean(axis=4)
    bands = np.split(segments, np.cumsum([len(own) for own in freqs])[:-1], axis=2)
    return np.stack([band.mean(axis=2) for band in bands], axis=2)


def _ours(x: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
    return band_power(x, SFREQ, USED, segment=0.3, n_cycles=N_CYCLES, out=out)


def _working_bytes(trial: NDArray[Any], count: int) -> int:
    x = np.broadcast_to(trial, (count, *trial.shape))
    out = np.empty((count, len(trial), len(USED), SEGMENTS))
    tracemalloc.start()
    try:
        _ours(x, out)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run() -> list[Result]:
    noise = np.random.default_rng(0).standard_normal((12, 124, 1200))
    x = (1e-13 * noise.cumsum(axis=2)).astype(np.float32)
    with threadpool_limits(1):
        error = 100 * float(np.abs(_ours(x) / _with_mne(x) - 1).max())
        ours, peer = best_times(lambda: _ours(x), lambda: _with_mne(x), repeats=3)
        few, many = _working_bytes(x[0], 10), _working_bytes(x[0], 1000)
    return [
        Result(
            work="Morlet band power, 124 sensors x 1.2 s x 1,000 Hz",
            peer=PEER,
            value=peer / ours,
            floor=5,
            detail=f"{1000 * ours / len(x):.1f} ms against {1000 * peer / len(x):.0f} ms a trial",
        ),
        Result(
            work="Morlet band power, largest difference",
            peer=PEER,
            value=error,
            unit="%",
            floor=1,
            lower_is_better=True,
            detail=f"{error:.1e} %",
        ),
        Result(
            work="Morlet band power, working memory for 1,000 trials",
            peer="the same for 10 trials",
            value=many / few,
            floor=1.1,
            lower_is_better=True,
            detail=f"{many / 1e6:.1f} MB against {few / 1e6:.1f} MB",
        ),
    ]
