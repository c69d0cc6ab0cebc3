"""A trained wavelet decoder. It is plain arrays, and predicts with NumPy alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import softmax

from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError
from bistable_dl.features.extraction import FeatureMap, Spectrum
from bistable_dl.features.reduction import Reduction
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.training.decoders.labels import check_shape
from bistable_dl.trials import Trials

Array = NDArray[np.float64]
_PARTS = ("features", "reduction", "classifier")


@dataclass(frozen=True)
class TwoLayers:
    """Class scores that are linear in a layer of units: either classifier, once trained.

    A ``tanh`` unit has a row of ``inner`` as its weights. An ``rbf`` unit has it as its support
    vector, and ``inner_bias`` as its gamma.
    """

    unit: str
    inner: Array
    inner_bias: Array
    outer: Array
    outer_bias: Array

    def scores(self, x: Array) -> Array:
        if self.unit == "rbf":
            units = np.exp(-self.inner_bias * cdist(x, self.inner, "sqeuclidean"))
        else:
            units = np.tanh(x @ self.inner.T + self.inner_bias)
        return units @ self.outer.T + self.outer_bias

    def sharpened(self, factor: float) -> TwoLayers:
        """Return the same decisions with more or less confident probabilities."""
        return dataclasses.replace(
            self, outer=factor * self.outer, outer_bias=factor * self.outer_bias
        )


@dataclass(frozen=True)
class Branch:
    """Features, their reduction and a classifier, whose probabilities count by ``weight``."""

    weight: float
    features: FeatureMap
    reduction: Reduction
    classifier: TwoLayers

    def row_major(self) -> Branch:
        """Lay the arrays out as a saved file does. BLAS rounds differently with each layout."""
        parts = {}
        for name in _PARTS:
            part = getattr(self, name)
            arrays = {k: x for k, x in vars(part).items() if isinstance(x, np.ndarray)}
            laid_out = {k: np.ascontiguousarray(x) for k, x in arrays.items()}
            parts[name] = dataclasses.replace(part, **laid_out)
        return Branch(self.weight, **parts)


class FittedWavelet(FittedDecoder):
    """One branch, or one for each hemisphere (Sen et al. 2019, eq. 4)."""

    kind = "wavelet"

    def __init__(
        self, branches: Sequence[Branch], n_chans: int, n_times: int, sfreq: float
    ) -> None:
        super().__init__()
        self.branches = [branch.row_major() for branch in branches]
        self.n_chans, self.n_times, self.sfreq = n_chans, n_times, sfreq

    def predict_proba(self, trials: Trials) -> Array:
        check_shape(trials, self.n_chans, self.n_times)
        if not np.isclose(trials.sfreq, self.sfreq, rtol=1e-6):
            raise InputError(
                f"The decoder was trained at {self.sfreq:g} Hz, but these trials are sampled at "
                f"{trials.sfreq:g} Hz. Resample them."
            )
        if len(self.branches) > 1:
            trials = self.branches[0].features.spectrum.attach(trials)
        parts = [
            b.weight * softmax(b.classifier.scores(b.reduction(b.features(trials))), axis=1)
            for b in self.branches
        ]
        return np.sum(parts, axis=0)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        branches, arrays = [], {}
        for index, branch in enumerate(self.branches):
            values: dict[str, Any] = {"weight": branch.weight}
            for part in _PARTS:
                values[part] = {}
                for name, value in vars(getattr(branch, part)).items():
                    if isinstance(value, np.ndarray):
                        arrays[f"{index}.{part}.{name}"] = value
                    else:
                        values[part][name] = plain(value)
            branches.append(values)
        shape = {"n_chans": self.n_chans, "n_times": self.n_times, "sfreq": self.sfreq}
        return {"branches": branches, **shape}, arrays

    @classmethod
    def from_state(cls, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        def fields(index: int, part: str) -> dict[str, Any]:
            prefix = f"{index}.{part}."
            own = {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}
            return dict(values["branches"][index][part]) | own

        branches = []
        for index, branch in enumerate(values["branches"]):
            features = fields(index, "features")
            features["spectrum"] = Spectrum(**features["spectrum"])
            branches.append(
                Branch(
                    branch["weight"],
                    FeatureMap(**features),
                    Reduction(**fields(index, "reduction")),
                    TwoLayers(**fields(index, "classifier")),
                )
            )
        return cls(branches, values["n_chans"], values["n_times"], values["sfreq"])
