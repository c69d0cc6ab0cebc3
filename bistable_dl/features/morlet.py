"""The complex Morlet transform, on arrays whose last axis is time."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from bistable_dl.errors import InputError, check_choice, check_number

NORMALIZATIONS = ("energy", "amplitude")


def morlet_wavelets(
    sfreq: float,
    freqs: ArrayLike,
    *,
    n_cycles: float = 7.0,
    normalization: str = "energy",
    cut: float = 5.0,
    reach: int | None = None,
) -> NDArray[np.complex128]:
    """Return ``(freqs, 2 * half + 1)`` zero-mean wavelets, centred and padded with zeros.

    The Gaussian has the standard deviation ``n_cycles / (2 pi f)`` and ends ``cut`` deviations
    from its centre. With ``"energy"`` the real part has unit energy, as in MNE, so white noise
    has a flat spectrum. With ``"amplitude"`` a sine of amplitude a has modulus a at its own
    frequency. ``reach`` crops ``half`` after scaling: a signal of n samples meets only n - 1.
    """
    check_choice("normalization", normalization, NORMALIZATIONS)
    check_number("n_cycles", n_cycles, above=0)
    check_number("cut", cut, above=0)
    frequencies = np.atleast_1d(np.asarray(freqs, dtype=float))
    if not frequencies.size or not np.all((frequencies > 0) & (frequencies <= sfreq / 2)):
        raise InputError(
            f"Wavelet frequencies must lie above 0 and at most at {sfreq / 2:g} Hz, half the "
            f"sampling rate; got {np.array2string(frequencies, precision=2, threshold=8)}."
        )
    sigmas = n_cycles / (2 * np.pi * frequencies)
    halves = np.ceil(cut * sigmas * sfreq).astype(int) - 1
    half = int(halves.max()) if reach is None else min(int(halves.max()), reach)
    wavelets = np.zeros((len(frequencies), 2 * half + 1), dtype=complex)
    for row, freq, sigma, own in zip(wavelets, frequencies, sigmas, halves, strict=True):
        t = np.arange(-own, own + 1) / sfreq
        envelope = np.exp(-0.5 * (t / sigma) ** 2)
        wavelet = envelope * (np.exp(2j * np.pi * freq * t) - np.exp(-0.5 * n_cycles**2))
        if normalization == "energy":
            wavelet *= np.sqrt(2) / np.linalg.norm(wavelet)
        else:
            wavelet *= 2 / envelope.sum()
        kept = min(own, half)
        row[half - kept : half + kept + 1] = wavelet[own - kept : own + kept + 1]
    return wavelets


@lru_cache(maxsize=8)
def _spectra(
    sfreq: float,
    freqs: tuple[float, ...],
    n_cycles: float,
    normalization: str,
    cut: float,
    n_times: int,
    single: bool,
) -> NDArray[np.complexfloating[Any, Any]]:
    wavelets = morlet_wavelets(
        sfreq, freqs, n_cycles=n_cycles, normalization=normalization, cut=cut, reach=n_times - 1
    )
    half = wavelets.shape[1] // 2
    # Centred on sample 0, so half a wavelet of padding keeps the wrap-around out of the signal.
    padded = np.zeros((len(wavelets), fft.next_fast_len(n_times + half)), dtype=complex)
    padded[:, : 2 * half + 1] = wavelets
    spectra = fft.fft(np.roll(padded, -half, axis=1))
    return np.asarray(spectra, dtype=np.complex64 if single else np.complex128)


def morlet_transform(
    x: ArrayLike,
    sfreq: float,
    freqs: ArrayLike,
    *,
    n_cycles: float = 7.0,
    normalization: str = "energy",
    cut: float = 5.0,
) -> NDArray[np.complexfloating[Any, Any]]:
    """Convolve signals with Morlet wavelets. The defaults give MNE's ``tfr_array_morlet``.

    Parameters
    ----------
    x
        Signals, ``(..., times)``. They count as zero beyond their ends.
    sfreq
        The sampling rate, in Hz.
    freqs
        The wavelets' frequencies in Hz, above 0 and at most ``sfreq / 2``.
    n_cycles
        The Gaussian has the standard deviation ``n_cycles / (2 pi f)``.
    normalization
        ``energy``: white noise has a flat spectrum, as in MNE. ``amplitude``: a sine of amplitude a
        has modulus a at its own frequency.
    cut
        A wavelet ends this many deviations from its centre.

    Returns
    -------
    numpy.ndarray
        Complex, ``(..., freqs, times)``. float32 signals give complex64.
    """
    signal = np.asarray(x)
    n_times = signal.shape[-1]
    frequencies = tuple(np.atleast_1d(np.asarray(freqs, dtype=float)).tolist())
    spectra = _spectra(
        sfreq, frequencies, n_cycles, normalization, cut, n_times, signal.dtype == np.float32
    )
    product = fft.fft(signal, spectra.shape[1])[..., None, :] * spectra
    return np.asarray(fft.ifft(product, overwrite_x=True))[..., :n_times]


def morlet_power(
    x: ArrayLike,
    sfreq: float,
    freqs: ArrayLike,
    *,
    n_cycles: float = 7.0,
    normalization: str = "energy",
    cut: float = 5.0,
) -> NDArray[np.float64]:
    """Return the squared modulus of ``morlet_transform``.

    Parameters
    ----------
    x
        Signals, ``(..., times)``. They count as zero beyond their ends.
    sfreq
        The sampling rate, in Hz.
    freqs
        The wavelets' frequencies in Hz, above 0 and at most ``sfreq / 2``.
    n_cycles
        The Gaussian has the standard deviation ``n_cycles / (2 pi f)``.
    normalization
        ``energy``: white noise has a flat spectrum, as in MNE. ``amplitude``: a sine of amplitude a
        has modulus a at its own frequency.
    cut
        A wavelet ends this many deviations from its centre.

    Returns
    -------
    numpy.ndarray
        ``(..., freqs, times)``, in double precision.
    """
    transform = morlet_transform(
        x, sfreq, freqs, n_cycles=n_cycles, normalization=normalization, cut=cut
    )
    # Squared in double precision, since the square of a few femtotesla underflows float32.
    return np.square(np.abs(transform), dtype=np.float64)
