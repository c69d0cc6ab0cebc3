"""Comparing stretches of signal, whatever their unit, offset and precision."""

import numpy as np
from numpy.typing import NDArray

from bistable_dl.trials import Trials

Signals = NDArray[np.float32]
_CHANNELS = 8
_CHUNK_VALUES = 2**21


def some_channels(trials: Trials) -> Signals:
    """Return a few channels spread over the list: enough to know a trial by, and quick to read."""
    picks = np.unique(np.linspace(0, trials.n_chans - 1, _CHANNELS).round().astype(int))
    if trials.n_times < 16:
        picks = np.arange(trials.n_chans)
    return trials.data if len(picks) == trials.n_chans else np.asarray(trials.data[:, picks])


def chunks(x: Signals) -> list[Signals]:
    return np.array_split(x, min(len(x), 1 + x.size // _CHUNK_VALUES))


def unit(x: NDArray[np.floating]) -> NDArray[np.float64]:
    """Give each channel of ``(..., channels, times)`` mean zero and the same length, one in all."""
    x = x - x.mean(axis=-1, keepdims=True, dtype=np.float64)
    lengths = np.sqrt(np.einsum("...t,...t->...", x, x))[..., None]
    lengths *= np.sqrt(np.count_nonzero(lengths, axis=-2, keepdims=True))
    return np.asarray(x / np.where(lengths > 0, lengths, 1))


def changes(x: Signals) -> Signals:
    """Return differences over a 64th of the window. Drifts make unrelated signals correlate."""
    step = max(1, x.shape[-1] // 64)
    return x[..., step:] - x[..., :-step]


def correlation(a: Signals, b: Signals, lag: int) -> NDArray[np.float64]:
    """Correlate what ``(..., channels, times)`` share if ``b`` starts ``lag`` samples later."""
    if lag < 0:
        return correlation(b, a, -lag)
    shared = a.shape[-1] - lag
    return np.asarray((unit(a[..., lag:]) * unit(b[..., :shared])).sum(axis=(-2, -1)))


def correlation_by_lag(a: Signals, b: Signals) -> NDArray[np.float64]:
    """Return ``(..., times)``: about ``correlation`` at each lag from 0, without centring anew."""
    x, y, n = unit(a), unit(b), a.shape[-1]
    products = np.fft.irfft((np.fft.rfft(x, 2 * n) * np.fft.rfft(y, 2 * n).conj()).sum(axis=-2))
    tail, head = ((part**2).sum(axis=-2).cumsum(axis=-1)[..., ::-1] for part in (x[..., ::-1], y))
    return np.asarray(products[..., :n] / np.sqrt(np.maximum(tail * head, 1e-30)))
