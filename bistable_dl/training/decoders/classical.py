"""Decoders that end in a linear classifier: ``lda``, ``riemann``, ``xdawn``, ``filter_bank``."""

import importlib
import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.models.classical import Arrays, features, fit_tangent_space, fit_xdawn
from bistable_dl.threads import one_thread
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.training.decoders.labels import check_shape, checked_labels
from bistable_dl.trials import Trials

_VALUES_AT_ONCE = 100_000


class FittedLinear(FittedDecoder):
    """A softmax of features that ``models.classical.features`` computes from plain arrays."""

    kind = "linear"

    def __init__(self, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
        super().__init__()
        self.values = dict(values)
        # Laid out as in a saved file, since BLAS rounds differently with each layout.
        self.arrays = {name: np.ascontiguousarray(x) for name, x in arrays.items()}

    def predict_proba(self, trials: Trials) -> NDArray[np.float64]:
        from scipy.special import softmax

        check_shape(trials, *self.values["shape"])
        probabilities = np.zeros((len(trials), self.values["n_classes"]))
        if len(trials):
            with one_thread():
                x = features(trials.data, self.values, self.arrays)
                scores = x @ self.arrays["weights"].T + self.arrays["biases"]
            # A class without training trials keeps a probability of zero.
            probabilities[:, self.arrays["classes"]] = softmax(scores, axis=1)
        return probabilities

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        return self.values, dict(self.arrays)

    @classmethod
    def from_state(cls, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        return cls(values, arrays)


@dataclass(frozen=True, kw_only=True)
class _LinearDecoder(Decoder):
    @abstractmethod
    def _settings(self, trials: Trials) -> dict[str, Any]:
        """Return the plain values that ``features`` reads."""

    @abstractmethod
    def _classifier(self) -> Any:
        """Return an unfitted scikit-learn classifier with ``coef_`` and ``intercept_``."""

    def _learn(self, train: Trials, values: dict[str, Any], arrays: Arrays) -> NDArray[np.float64]:
        """Add to ``arrays`` what the features learn, and return those of the training trials."""
        return features(train.data, values, arrays)

    def warm_up(self) -> None:
        self._classifier()

    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedDecoder:
        y, classifier = checked_labels(train), self._classifier()
        if len(y) <= len(np.unique(y)):
            raise InputError(f"Training needs more trials than classes; there are {len(y)}.")
        # Volts and tesla are brought to about one, where the solvers' tolerances mean something.
        step = 1 + _VALUES_AT_ONCE // (train.n_chans * train.n_times)
        parts = (train.data[start : start + step] for start in range(0, len(train), step))
        deviation = np.sqrt(np.concatenate([x.var(axis=-1, dtype=float) for x in parts]).mean())
        values = {
            "shape": [train.n_chans, train.n_times],
            "n_classes": len(train.classes),
            "scale": float(deviation or np.abs(train.data).max() or 1),
            **self._settings(train),
        }
        arrays: Arrays = {}
        with one_thread():
            classifier.fit(self._learn(train, values, arrays), y)
        weights, biases = classifier.coef_, classifier.intercept_
        if len(weights) == 1:  # the log odds of the second of two classes
            weights, biases = np.vstack([0 * weights, weights]), np.append(0.0, biases)
        arrays.update(weights=weights, biases=biases, classes=classifier.classes_)
        fitted = FittedLinear(values, arrays)
        if "bands" in values:
            fitted.details["bands"] = np.round(
                np.multiply(values["bands"], train.sfreq), 3
            ).tolist()
        return fitted


@dataclass(frozen=True, kw_only=True)
class LDADecoder(_LinearDecoder):
    """Shrinkage LDA on each channel's mean in equal spans of time.

    Parameters
    ----------
    bins
        The number of spans.
    shrinkage
        From 0 to 1, or ``"auto"`` for Ledoit and Wolf's estimate.
    """

    bins: int = 16
    shrinkage: float | str = "auto"

    def __post_init__(self) -> None:
        check_number("model.bins", self.bins, at_least=1, integer=True)
        if isinstance(self.shrinkage, str):
            check_choice("model.shrinkage", self.shrinkage, ("auto",))
        else:
            check_number("model.shrinkage", self.shrinkage, at_least=0, at_most=1)

    def _settings(self, trials: Trials) -> dict[str, Any]:
        return {"features": "bins", "bins": min(self.bins, trials.n_times)}

    def _classifier(self) -> Any:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        return LinearDiscriminantAnalysis(solver="lsqr", shrinkage=self.shrinkage)


@dataclass(frozen=True, kw_only=True)
class RiemannDecoder(_LinearDecoder):
    """Each trial's covariance in the tangent space at the training mean; logistic regression.

    Parameters
    ----------
    estimator
        Of a trial's covariance: ``"oas"``, ``"lwf"`` or ``"scm"``.
    C
        The inverse strength of the regression's penalty.
    """

    estimator: str = "oas"
    C: float = 1.0

    def __post_init__(self) -> None:
        check_choice("model.estimator", self.estimator, ("oas", "lwf", "scm"))
        check_number("model.C", self.C, above=0)

    def warm_up(self) -> None:
        super().warm_up()
        importlib.import_module("pyriemann")

    def check(self, trials: Trials) -> None:
        if trials.n_times < 2:
            raise InputError("A covariance needs at least 2 samples a trial. Raise data.tmax.")

    def _settings(self, trials: Trials) -> dict[str, Any]:
        self.check(trials)
        return {"features": "tangent", "estimator": self.estimator}

    def _classifier(self) -> Any:
        from sklearn.linear_model import LogisticRegression

        return LogisticRegression(C=self.C, max_iter=1000)

    def _learn(self, train: Trials, values: dict[str, Any], arrays: Arrays) -> NDArray[np.float64]:
        arrays["reference"], x = fit_tangent_space(train.data, values, arrays)
        return x


@dataclass(frozen=True, kw_only=True)
class XdawnDecoder(RiemannDecoder):
    """``RiemannDecoder`` on trials stacked under the class means, both through xDAWN filters.

    Parameters
    ----------
    filters
        Spatial filters for each class.
    """

    filters: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("model.filters", self.filters, at_least=1, integer=True)

    def _learn(self, train: Trials, values: dict[str, Any], arrays: Arrays) -> NDArray[np.float64]:
        arrays.update(fit_xdawn(train.data, train.y, self.filters, values["scale"]))
        return super()._learn(train, values, arrays)


@dataclass(frozen=True, kw_only=True)
class FilterBankDecoder(RiemannDecoder):
    """``RiemannDecoder`` with a covariance in each of several bands (Kalunga et al. 2016).

    Parameters
    ----------
    frequencies
        Those of the flickering stimuli, in Hz. By default they are read from class names such as
        ``13Hz`` or ``9.25``.
    width
        Of the band around each, in Hz.
    harmonics
        How many multiples of each frequency get a band, the first included.
    bands
        ``[low, high]`` pairs in Hz, for data without such frequencies. By default theta, alpha,
        and low and high beta.
    """

    frequencies: Sequence[float] | None = None
    width: float = 1.0
    harmonics: int = 1
    bands: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("model.width", self.width, above=0)
        check_number("model.harmonics", self.harmonics, at_least=1, integer=True)
        if self.frequencies is not None and self.bands is not None:
            raise InputError("Give model.frequencies or model.bands, not both.")
        if self.frequencies is not None and not _is_list(self.frequencies):
            raise InputError(f"model.frequencies={self.frequencies!r} must be like [13,17,21].")
        for frequency in self.frequencies or ():
            check_number("model.frequencies", frequency, above=self.width / 2)
        if self.bands is not None:
            if not (_is_list(self.bands) and all(_is_list(b) and len(b) == 2 for b in self.bands)):
                raise InputError(f"model.bands={self.bands!r} must be like [[8,13],[13,30]].")
            for low, high in self.bands:
                check_number("model.bands", low, above=0)
                check_number("model.bands", high, above=low)

    def _bands(self, trials: Trials) -> list[list[float]]:
        if self.bands is not None:
            return [list(band) for band in self.bands]
        frequencies = self.frequencies or _named_frequencies(trials)
        if not frequencies:
            if (self.width, self.harmonics) != (1.0, 1):
                raise InputError(
                    "model.width and model.harmonics need model.frequencies, and the classes' "
                    f"names ({', '.join(trials.classes)}) give none."
                )
            return [[4, 8], [8, 13], [13, 20], [20, 30]]
        centres = {n * f for f in frequencies for n in range(1, self.harmonics + 1)}
        return [[centre - self.width / 2, centre + self.width / 2] for centre in sorted(centres)]

    def check(self, trials: Trials) -> None:
        super().check(trials)
        if (highest := max(high for _, high in self._bands(trials))) >= trials.sfreq / 2:
            raise InputError(
                f"The filter bank reaches {highest:g} Hz, and trials at {trials.sfreq:g} Hz hold "
                f"only up to {trials.sfreq / 2:g}. Raise data.resample, or set model.bands."
            )

    def _settings(self, trials: Trials) -> dict[str, Any]:
        bands = np.divide(self._bands(trials), trials.sfreq).tolist()
        # A kind of its own, so that a release without filter banks refuses the saved file.
        return super()._settings(trials) | {"features": "bank", "bands": bands}


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0


def _named_frequencies(trials: Trials) -> list[float]:
    """Bare numbers below 5 or beyond the signal's range are more likely event codes."""
    found = (re.fullmatch(r"(\d+(?:\.\d+)?) ?(hz)?", name.lower()) for name in trials.classes)
    named = [(float(match[1]), match[2]) for match in found if match]
    plausible = all(unit or 5 <= value < trials.sfreq / 2 for value, unit in named)
    return [value for value, _ in named] if plausible else []
