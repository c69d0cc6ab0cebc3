"""Cutting windows from a signal, with a reason for each that cannot be cut."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError

OFF_THE_END = "outside the recording"
NOT_FINITE = "NaN in the signal"


def window_faults(
    starts: NDArray[np.int64],
    n_times: int,
    finite: NDArray[np.bool_],
    bad_spans: Sequence[tuple[float, float, str]] = (),
) -> NDArray[np.object_]:
    """Return why each window is unusable, or an empty string.

    ``finite`` has a value per sample. A bad span is ``(start, stop, name)`` in samples; one of no
    length spoils the windows that hold samples from both its sides.
    """
    stops = starts + n_times
    reasons = np.full(len(starts), "", dtype=object)
    holes = np.flatnonzero(~finite)
    reasons[np.searchsorted(holes, starts) < np.searchsorted(holes, stops)] = NOT_FINITE
    for start, stop, name in bad_spans:
        # The slack keeps a span that only meets a window from touching it through rounding.
        reasons[(starts < stop - 1e-3) & (stops > start + 1e-3)] = f"bad span ({name})"
    reasons[(starts < 0) | (stops > len(finite))] = OFF_THE_END
    return reasons


def cut_windows(
    x: NDArray[np.float32], starts: NDArray[np.int64], n_times: int
) -> NDArray[np.float32]:
    """Copy windows of ``(channels, times)`` into ``(windows, channels, n_times)``."""
    out = np.empty((len(starts), len(x), n_times), np.float32)
    for window, start in zip(out, starts, strict=True):
        window[:] = x[:, start : start + n_times]
    return out


def baseline_samples(
    interval: Sequence[float | None], tmin: float, n_times: int, sfreq: float
) -> slice:
    """Return the samples of a baseline in seconds, end excluded; ``None`` is the window's edge."""
    start = 0 if interval[0] is None else round((interval[0] - tmin) * sfreq)
    stop = n_times if interval[1] is None else round((interval[1] - tmin) * sfreq)
    if not 0 <= start < stop <= n_times:
        raise InputError(
            f"data.baseline={list(interval)} must hold a sample and lie inside the trial, which "
            f"runs from {tmin:g} to {tmin + n_times / sfreq:g} s."
        )
    return slice(start, stop)
