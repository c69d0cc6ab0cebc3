"""Removing blinks and heartbeat with ICA, fitted on one recording without its labels."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bistable_dl.preprocessing.filters import Signal, design_filter
from bistable_dl.threads import one_thread

FIT_SAMPLES = 20_000
MIN_CORRELATION = 0.6
MOST_PER_ARTIFACT = 2
QRS_BAND = (8.0, 30.0)
BLINK_BAND = (1.0, 10.0)


def artifact_components(
    x: Signal,
    sfreq: float,
    artifacts: Sequence[str],
    *,
    eog: Signal,
    ecg: Signal,
    frontal: NDArray[np.bool_],
    n_components: int = 20,
) -> tuple[Signal, Signal, dict[str, int]]:
    """Find the components to remove, so that ``x - patterns @ (filters @ x)`` is clean.

    ``x`` is finite, high-passed ``(channels, times)`` with channels of like size. ``eog`` and
    ``ecg`` are ``(channels, times)`` too, and may have no rows; ``frontal`` marks the channels
    near the eyes. Returns the patterns, the filters and how many each artifact has.
    """
    patterns, filters = _decompose(x, n_components)
    sources = filters @ x
    # Shape counts even with EOG and ECG: against a shared reference they carry so much brain
    # signal that a rare artifact correlates only weakly with them.
    found: dict[str, list[int]] = {}
    if "blinks" in artifacts:
        slow = _in_band(sources, sfreq, BLINK_BAND, share=0.4)
        alike = _correlated(slow, eog, sfreq, BLINK_BAND)
        found["blinks"] = alike + _blink_like(slow, patterns, frontal)
    if "heartbeat" in artifacts:
        fast = _in_band(sources, sfreq, QRS_BAND, share=0.1)
        found["heartbeat"] = _correlated(fast, ecg, sfreq, QRS_BAND) + _heart_like(fast, sfreq)
    found = {name: list(dict.fromkeys(i))[:MOST_PER_ARTIFACT] for name, i in found.items()}
    removed = sorted({index for indices in found.values() for index in indices})
    return patterns[:, removed], filters[removed], {name: len(i) for name, i in found.items()}


def _decompose(x: Signal, n_components: int) -> tuple[Signal, Signal]:
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    sample = x[:, :: -(-x.shape[1] // FIT_SAMPLES)].astype(np.float64)
    sample -= sample.mean(axis=1, keepdims=True)
    # One thread, because ICA magnifies rounding and results must not depend on the machine's load.
    with one_thread(), warnings.catch_warnings():
        values, vectors = np.linalg.eigh(sample @ sample.T / sample.shape[1])
        kept = np.flatnonzero(values > 1e-10 * values[-1])[-n_components:]
        scale, vectors = np.sqrt(values[kept]), vectors[:, kept]
        white = ((vectors / scale).T @ sample).astype(np.float32)
        # Gaussian components never settle. Artifacts are far from Gaussian, and settle early.
        warnings.simplefilter("ignore", ConvergenceWarning)
        rotation = FastICA(whiten=False, max_iter=60, random_state=0).fit(white.T).components_
    patterns, filters = (vectors * scale) @ rotation.T, rotation @ (vectors / scale).T
    return patterns.astype(np.float32), filters.astype(np.float32)


def _in_band(sources: Signal, sfreq: float, band: tuple[float, float], share: float) -> Signal:
    """Band-pass the components, and silence those with less than this share of power there."""
    passed = design_filter(sfreq, band)(sources)
    return passed * (passed.var(axis=1) > share * sources.var(axis=1))[:, None]


def _standardised(x: Signal) -> NDArray[np.float64]:
    centred = x - x.mean(axis=1, keepdims=True, dtype=np.float64)
    spread = centred.std(axis=1, keepdims=True)
    return centred / np.where(spread > 0, spread, 1)


def _kurtosis(x: Signal) -> NDArray[np.float64]:
    return np.square(np.square(_standardised(x))).mean(axis=1) - 3


def _strongest(scores: NDArray[np.float64], passing: NDArray[np.bool_]) -> list[int]:
    return [int(i) for i in np.argsort(-scores) if passing[i]]


def _correlated(
    sources: Signal, references: Signal, sfreq: float, band: tuple[float, float]
) -> list[int]:
    if not len(references):
        return []
    references = design_filter(sfreq, band)(references)
    r = np.abs(_standardised(sources) @ _standardised(references).T).max(axis=1) / sources.shape[1]
    return _strongest(r, r > MIN_CORRELATION)


def _blink_like(slow: Signal, patterns: Signal, frontal: NDArray[np.bool_]) -> list[int]:
    """Blinks are rare, slow and largest near the eyes."""
    kurtosis = _kurtosis(slow)
    return _strongest(kurtosis, (kurtosis > 4) & frontal[np.abs(patterns).argmax(axis=0)])


def _heart_like(fast: Signal, sfreq: float) -> list[int]:
    """Heartbeats are sharp peaks, 40 to 150 a minute, at steady intervals."""
    from scipy.signal import find_peaks

    kurtosis = _kurtosis(fast)
    steady = np.zeros(len(fast), dtype=bool)
    for index in np.flatnonzero(kurtosis > 1):
        size = np.abs(fast[index])
        height = 0.6 * np.quantile(size, 0.995)
        gaps = np.diff(find_peaks(size, height=height, distance=max(1, 0.35 * sfreq))[0]) / sfreq
        if len(gaps) >= 10 and 0.4 <= (beat := np.median(gaps)) <= 1.5:
            steady[index] = np.mean(np.abs(gaps - beat) < 0.2 * beat) > 0.7
    return _strongest(kurtosis, steady)
