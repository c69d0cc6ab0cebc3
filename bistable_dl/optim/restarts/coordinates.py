"""The coordinates in which restarts move, and how much each one is damped.

Plain damping shortens a step by its length in weight space. EEG channels are so correlated that
this freezes the weights on all but a few strong components, and the fit crawls. The ``whitened``
rule measures a step by how far it moves the units' inputs instead: for each unit, by
``step' M step`` with ``M`` the second moment of what enters its layer.

A unit's weights and bias are held in the eigenvectors of ``M``. There the damping is diagonal,
and since the basis is orthonormal, weight decay is unchanged.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bistable_dl.threads import one_thread

Array = NDArray[np.float64]

_SHRINKAGE = 0.01
"""This share of the mean variance is added to each direction, for flat and repeated channels."""
_HIDDEN_VARIANCE = 1.0
"""Well above a logistic unit's true variance, which damps the upper layers more."""


@dataclass(frozen=True)
class Moments:
    """The channels' mean, and their covariance as its eigenvalues and eigenvectors."""

    mean: Array
    variances: Array
    axes: Array

    @classmethod
    def of(cls, x: Tensor) -> Self:
        """Estimate them from a fixed choice of samples of ``(trials, channels, times)``."""
        n_trials, channels, times = x.shape
        count, enough = n_trials * times, 4096 + 32 * channels
        rng = np.random.default_rng(0)
        chosen = np.arange(count) if count <= enough else np.sort(rng.integers(count, size=enough))
        trial, time = torch.as_tensor(np.array(np.divmod(chosen, times)), device=x.device)
        samples = x[trial, :, time].cpu().numpy().astype(np.float64)
        mean = samples.mean(0)
        samples -= mean
        with one_thread("blas"):
            variances, axes = np.linalg.eigh(samples.T @ samples / len(samples))
        return cls(mean, variances + (_SHRINKAGE * variances.mean() or 1.0), axes)

    def power(self, exponent: float) -> Array:
        """Return a power of the covariance."""
        result: Array = np.einsum("ik,jk->ij", self.axes * self.variances**exponent, self.axes)
        return result


@dataclass(frozen=True)
class Coordinates:
    """Parameters by layer, then unit, then basis vector.

    ``bases`` has an orthonormal ``(inputs + 1, inputs + 1)`` matrix for each layer, whose last row
    belongs to the bias. ``metric`` has each parameter's factor on the damping.
    """

    sizes: tuple[int, ...]
    bases: tuple[Array, ...]
    metric: Array

    @classmethod
    def plain(cls, sizes: Sequence[int]) -> Self:
        return cls._from_spectra(sizes, [(np.ones(n + 1), np.eye(n + 1)) for n in sizes[:-1]])

    @classmethod
    def whitened(cls, sizes: Sequence[int], moments: Moments) -> Self:
        layers = [(moments.mean, moments.power(1))]
        layers += [(np.full(n, 0.5), _HIDDEN_VARIANCE * np.eye(n)) for n in sizes[1:-1]]
        spectra = []
        for mean, covariance in layers:
            second = np.outer(np.append(mean, 1), np.append(mean, 1))
            second[:-1, :-1] += covariance
            with one_thread("blas"):
                values, vectors = np.linalg.eigh(second)
            spectra.append((values.clip(1e-20), vectors))
        return cls._from_spectra(sizes, spectra)

    @classmethod
    def _from_spectra(cls, sizes: Sequence[int], spectra: list[tuple[Array, Array]]) -> Self:
        metric = [np.tile(values, n) for (values, _), n in zip(spectra, sizes[1:], strict=True)]
        return cls(tuple(sizes), tuple(basis for _, basis in spectra), np.concatenate(metric))

    def _layers(self, values: NDArray[Any]) -> Iterator[tuple[NDArray[Any], int, Array]]:
        first = 0
        for units, basis in zip(self.sizes[1:], self.bases, strict=True):
            yield values[first : first + units * len(basis)], units, basis
            first += units * len(basis)

    def from_model(self, weights: NDArray[Any]) -> Array:
        """Convert a vector in the order of ``RMSMLP.parameters()``."""
        parts = []
        for layer, units, basis in self._layers(weights):
            rows = np.column_stack([layer[:-units].reshape(units, -1), layer[-units:]])
            parts.append(np.einsum("ik,kj->ij", rows, basis).ravel())
        return np.concatenate(parts)

    def to_model(self, position: NDArray[Any]) -> Array:
        """The inverse of ``from_model``."""
        parts = []
        for layer, units, basis in self._layers(position):
            rows = np.einsum("ij,kj->ik", layer.reshape(units, -1), basis)
            parts += [rows[:, :-1].ravel(), rows[:, -1]]
        return np.concatenate(parts)
