"""The spectral coefficients F of Maksimenko et al. 2017, eq. 5."""

from __future__ import annotations

import numba
import numpy as np
from numpy.typing import NDArray

from bistable_dl.analysis.attention.rhythms import BANDS, in_band

PEAKS = 5


@numba.njit(cache=True)
def _ranked_peaks(spectra: NDArray[np.float32]) -> NDArray[np.int64]:
    """Where each row's largest local maxima are, largest first; -1 where there are fewer."""
    last = spectra.shape[1] - 1
    ranked = np.full((len(spectra), PEAKS + 1), -1)
    for row in range(len(spectra)):
        values, best, found = spectra[row], ranked[row], 0
        for f in range(last + 1):
            value = values[f]
            if value > (values[f - 1] if f else 0) and (f == last or value >= values[f + 1]):
                place = found
                while place and values[best[place - 1]] < value:
                    best[place] = best[place - 1]
                    place -= 1
                best[place] = f
                found = min(found + 1, PEAKS)
    return ranked[:, :PEAKS]


def peak_coefficients(
    amplitude: NDArray[np.float32], freqs: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Turn ``(channels, freqs, times)`` into F, ``(bands, channels, times)``.

    F is the sum of 1/rank over those of the five largest maxima in frequency that lie in the
    band. An end of the range counts as a maximum, so the first is always the global one.
    """
    spectra = np.ascontiguousarray(amplitude.transpose(0, 2, 1), dtype=np.float32)
    ranked = _ranked_peaks(spectra.reshape(-1, len(freqs)))
    weights = 1 / np.arange(1, PEAKS + 1)
    # The appended 0 is what the index -1 of an absent maximum finds.
    values = [np.append(in_band(freqs, band), 0.0)[ranked] @ weights for band in BANDS]
    return np.reshape(values, (len(BANDS), *spectra.shape[:2]))
