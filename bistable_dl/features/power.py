"""Power in frequency bands and time segments (Sen et al. 2019, eq. 1-3), and the Welch control.

The mean of ``|wavelet * x|^2`` over a band's frequencies and a segment's samples is a quadratic
form ``x' Q x``. A band is narrow and a segment short, so ``Q = B B'`` for a ``B`` of a few dozen
columns, and the mean is the squared length of ``x' B``: one small matrix product, with no
time-frequency array in between. ``B`` depends on the segment's length but not on its position.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.features.morlet import morlet_wavelets

Band = tuple[float, float]

BANDS: dict[str, Band] = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (13.0, 30.0),
    "low_gamma": (30.0, 50.0),
    "high_gamma": (50.0, 80.0),
}

FREQUENCIES_PER_OCTAVE = 8
# Share of Q that B may miss: a band stays within 1 % beside activity 80 dB stronger.
_TOLERANCE = 1e-10
# B's width grows with a segment's length, so long ones are summed from pieces (seconds).
_LONGEST_PIECE = 0.4


def named_bands(bands: Any, key: str = "bands") -> dict[str, Band]:
    """Read a list of names from ``BANDS`` and ``[low, high]`` pairs, or a mapping to pairs."""
    entries = [bands] if isinstance(bands, str) else bands
    if not isinstance(entries, Mapping | Sequence) or not entries:
        raise InputError(f"{key}={bands!r} must be a list such as [alpha,beta,[60,90]].")
    named: Iterable[tuple[Any, Any]]
    named = entries.items() if isinstance(entries, Mapping) else [(None, e) for e in entries]
    found = {}
    for name, entry in named:
        if isinstance(entry, str):
            check_choice(key, entry, BANDS)
            found[str(name or entry)] = BANDS[entry]
            continue
        if not isinstance(entry, list | tuple) or len(entry) != 2:
            raise InputError(
                f"{key} holds {entry!r}; a band is a name or a pair in Hz, as in [alpha,[60,90]]."
            )
        low, high = entry
        check_number(f"{key}: low", low, above=0)
        check_number(f"{key}: high", high, above=float(low))
        found[str(name or f"{low:g}-{high:g} Hz")] = (float(low), float(high))
    return found


def band_frequencies(band: Band) -> NDArray[np.float64]:
    """The centres of equal steps in log frequency that tile the band."""
    count = math.ceil(FREQUENCIES_PER_OCTAVE * math.log2(band[1] / band[0]))
    return np.geomspace(band[0], band[1], 2 * count + 1)[1::2]


def segment_edges(n_times: int, sfreq: float, segment: float | None) -> list[int]:
    """Sample edges of the whole number of equal segments whose length is nearest ``segment`` s."""
    check_number("segment", segment, above=0, optional=True)
    count = 1
    if segment is not None:
        fewer = max(1, int(n_times / sfreq / segment))
        count = min((fewer, fewer + 1), key=lambda k: abs(n_times / sfreq / k - segment))
    return _even_edges(0, n_times, min(count, n_times))


def _even_edges(start: int, stop: int, count: int) -> list[int]:
    return [start + (stop - start) * k // count for k in range(count + 1)]


@lru_cache(maxsize=128)
def _basis(sfreq: float, band: Band, n_cycles: float, length: int, n_times: int) -> NDArray[Any]:
    """``B`` for a segment of ``length`` samples, with as many rows before it as after it.

    Pivoted Cholesky needs only as many of Q's columns as B has, and each is a convolution.
    """
    wavelets = morlet_wavelets(sfreq, band_frequencies(band), n_cycles=n_cycles, reach=n_times - 1)
    wavelets /= math.sqrt(len(wavelets))
    half = wavelets.shape[1] // 2
    # No trial reaches further from the segment, and the cropped ends would only add rank.
    first = max(half - (n_times - length), 0)
    rows = slice(first, 2 * half + length - first)
    spectra = fft.fft(wavelets, fft.next_fast_len(2 * half + length))
    padded = np.pad(wavelets.conj(), [(0, 0), (length - 1, length - 1)])[:, first:]
    residual = np.convolve((np.abs(wavelets) ** 2).sum(axis=0), np.ones(length))[rows]
    enough = _TOLERANCE * residual.max()
    factor = np.empty((0, len(residual)))
    while residual.max() > enough and len(factor) < len(residual):
        pivot = int(residual.argmax())
        response = fft.fft(padded[:, pivot : pivot + length][:, ::-1], spectra.shape[1])
        column = fft.ifft((response * spectra).sum(axis=0)).real[rows]
        column = (column - factor[:, pivot] @ factor) / math.sqrt(residual[pivot])
        factor = np.vstack([factor, column])
        residual -= column**2
    weights, rotation = np.linalg.eigh(factor @ factor.T)
    return np.asarray(factor.T @ rotation[:, weights > _TOLERANCE * weights[-1]], dtype=np.float32)


def _trials(x: ArrayLike, sfreq: float, bands: Iterable[Band]) -> tuple[NDArray[Any], list[Band]]:
    signals = np.asanyarray(x)
    if signals.ndim != 3 or not signals.shape[2]:
        raise InputError(f"Signals must be (trials, channels, times), not {signals.shape}.")
    limits = [(float(low), float(high)) for low, high in bands]
    for low, high in limits:
        if not 0 < low < high <= sfreq / 2:
            raise InputError(
                f"The band {low:g}-{high:g} Hz must lie between 0 and {sfreq / 2:g} Hz, half the "
                "sampling rate."
            )
    return signals, limits


def band_power(
    x: ArrayLike,
    sfreq: float,
    bands: Iterable[Band],
    *,
    segment: float | None = 0.3,
    n_cycles: float = 6.0,
    out: NDArray[np.float64] | None = None,
) -> NDArray[np.float64]:
    """Average Morlet power over bands of frequency and segments of time.

    It equals MNE's ``tfr_array_morlet`` at ``band_frequencies``, averaged over each band and
    between ``segment_edges``.

    Parameters
    ----------
    x
        Signals, ``(trials, channels, times)``. Trials are read one at a time, so they may be on
        disk.
    sfreq
        The sampling rate, in Hz.
    bands
        ``(low, high)`` of each band, in Hz, such as ``BANDS.values()``.
    segment
        The window is cut into the number of equal segments whose length is nearest this, in
        seconds. ``None``: one segment.
    n_cycles
        The Gaussian has the standard deviation ``n_cycles / (2 pi f)``.
    out
        An array to write the result into, which may be on disk.

    Returns
    -------
    numpy.ndarray
        ``(trials, channels, bands, segments)``.
    """
    signals, limits = _trials(x, sfreq, bands)
    n_times = signals.shape[2]
    edges = segment_edges(n_times, sfreq, segment)
    products = []
    for index, (first, last) in enumerate(pairwise(edges)):
        pieces = min(math.ceil((last - first) / sfreq / _LONGEST_PIECE), last - first)
        for start, stop in pairwise(_even_edges(first, last, pieces)):
            for number, band in enumerate(limits):
                basis = _basis(sfreq, band, n_cycles, stop - start, n_times)
                origin = start - (len(basis) - (stop - start)) // 2
                low, high = max(origin, 0), min(origin + len(basis), n_times)
                products.append((number, index, low, high, basis[low - origin : high - origin]))
    shape = (*signals.shape[:2], len(limits), len(edges) - 1)
    power = np.empty(shape) if out is None else out
    lengths = np.diff(edges)
    for row, trial in enumerate(signals):
        # Scaled exactly, by a power of two, since squared femtotesla underflow float32.
        scale = np.ldexp(1.0, np.frexp(np.abs(trial).max(axis=1))[1].clip(-100, 100))
        scaled = np.multiply(trial, 1 / scale[:, None], dtype=np.float32)
        total = np.zeros(shape[1:])
        for number, index, low, high, basis in products:
            projection = scaled[:, low:high] @ basis
            total[:, number, index] += np.einsum("ck,ck->c", projection, projection)
        power[row] = total * scale[:, None, None] ** 2 / lengths
    return power


def welch_power(x: ArrayLike, sfreq: float, bands: Iterable[Band]) -> NDArray[np.float64]:
    """Return each band's mean Welch density over the whole trial, ``(trials, channels, bands, 1)``.

    The Hamming windows overlap by half and are 2/9 of the trial long, which makes eight of them
    as in MATLAB's ``pwelch``.
    """
    from scipy.signal import welch

    signals, limits = _trials(x, sfreq, bands)
    window = min(max(int(signals.shape[2] / 4.5), 8), signals.shape[2])
    narrowest = min(high - low for low, high in limits)
    n_fft = fft.next_fast_len(max(window, math.ceil(2 * sfreq / narrowest)), real=True)
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)
    inside = np.array([(freqs >= low) & (freqs < high) for low, high in limits]).T
    weights = inside / inside.sum(axis=0)
    power = np.empty((*signals.shape[:2], len(limits), 1))
    for row, trial in enumerate(signals):
        density = welch(trial.astype(float), sfreq, "hamming", nperseg=window, nfft=n_fft)[1]
        power[row, :, :, 0] = density @ weights
    return power
