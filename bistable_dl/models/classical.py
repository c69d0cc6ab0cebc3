"""Features of the classical decoders, as functions of the plain arrays that a fit learned.

``values`` holds ``features`` (``bins``, ``tangent`` or ``bank``), the signals' ``scale``, and
``bins`` or the covariance ``estimator``; a bank also has ``bands``, in cycles a sample. pyRiemann
is imported late because it imports torch.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import check_choice

Arrays = dict[str, NDArray[Any]]
Signals = NDArray[np.float32]

_RIDGE = 1e-8
"""Added to variances of about one, so that flat or dependent channels leave a matrix invertible."""


def features(x: Signals, values: Mapping[str, Any], arrays: Arrays) -> NDArray[np.float64]:
    """Return ``(trials, features)``."""
    check_choice("features", values["features"], ("bins", "tangent", "bank"))
    if values["features"] != "bins":
        bands = _covariances(x, values, arrays)
        references = arrays["reference"].reshape(len(bands), *bands.shape[2:])
        return np.hstack([_tangent(*pair) for pair in zip(bands, references, strict=True)])
    means = [part.mean(2, dtype=float) for part in np.array_split(x, values["bins"], axis=2)]
    return np.stack(means, axis=2).reshape(len(x), -1) / values["scale"]


def fit_tangent_space(
    x: Signals, values: Mapping[str, Any], arrays: Arrays
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the Riemannian mean of the trials' covariances, and their tangent vectors there."""
    from pyriemann.geometry.mean import mean_riemann

    bands = _covariances(x, values, arrays)
    references = np.stack([mean_riemann(matrices, tol=1e-6) for matrices in bands])
    vectors = np.hstack([_tangent(*pair) for pair in zip(bands, references, strict=True)])
    return references if "bands" in values else references[0], vectors


def fit_xdawn(x: Signals, y: NDArray[np.int64], n_filters: int, scale: float) -> Arrays:
    """Return xDAWN's spatial ``filters`` and the filtered class means, ``evokeds``."""
    from pyriemann.spatialfilters import Xdawn

    # xDAWN reads only the class means and the overall covariance, so nothing large is copied.
    classes = np.unique(y)
    means = np.stack([x.mean(0, dtype=float, where=(y == k)[:, None, None]) for k in classes])
    center = x.mean((0, 2), dtype=float)[:, None] / scale
    scatter = sum(np.tensordot(p - center, p - center, ([0, 2], [0, 2])) for p in _parts(x, scale))
    overall = scatter / (len(x) * x.shape[2]) + _RIDGE * np.eye(x.shape[1])
    xdawn = Xdawn(n_filters, baseline_cov=overall).fit(means / scale, classes)
    return {"filters": xdawn.filters_, "evokeds": xdawn.evokeds_}


def _parts(x: Signals, scale: float) -> Iterator[NDArray[np.float64]]:
    for start in range(0, len(x), 64):
        yield x[start : start + 64].astype(float) / scale


def band_passed(x: NDArray[np.float64], bands: Sequence[Sequence[float]]) -> Iterator[NDArray[Any]]:
    """Yield the trials in each band: a Butterworth filter of order 2, forwards and backwards.

    Each trial is filtered by itself, with silence before and after it.
    """
    from scipy import fft, signal

    length = fft.next_fast_len(4 * x.shape[2], real=True)
    spectra = fft.rfft(x - x.mean(2, keepdims=True), length)
    for band in bands:
        sections = signal.butter(2, band, "bandpass", fs=1, output="sos")
        gain = np.abs(signal.sosfreqz(sections, fft.rfftfreq(length), fs=1)[1]) ** 2
        yield fft.irfft(spectra * gain, length)[:, :, : x.shape[2]]


def _covariances(x: Signals, values: Mapping[str, Any], arrays: Arrays) -> NDArray[np.float64]:
    """Return ``(bands, trials, n, n)``. Without a filter bank there is one band."""
    from pyriemann.geometry.covariance import covariances, covariances_EP

    estimator = values["estimator"]
    check_choice("estimator", estimator, ("oas", "lwf", "scm"))

    def of_part(part: NDArray[np.float64]) -> list[NDArray[np.float64]]:
        if "filters" in arrays:
            return [covariances_EP(arrays["filters"] @ part, arrays["evokeds"], estimator)]
        bands = band_passed(part, values["bands"]) if "bands" in values else [part]
        return [covariances(band, estimator) for band in bands]

    matrices = np.concatenate([of_part(part) for part in _parts(x, values["scale"])], axis=1)
    return matrices + _RIDGE * np.eye(matrices.shape[2])


def _tangent(matrices: NDArray[np.float64], reference: NDArray[np.float64]) -> NDArray[np.float64]:
    from pyriemann.geometry.tangentspace import tangent_space

    return np.asarray(tangent_space(matrices, reference))
