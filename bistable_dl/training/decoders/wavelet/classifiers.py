"""``wavelet_svm`` and ``wavelet_ann`` (Sen et al. 2019). Only fitting the second imports torch."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.hashing import derive_seed
from bistable_dl.errors import check_choice, check_number
from bistable_dl.features.power import named_bands
from bistable_dl.features.reduction import Reduction, f_ratios, reductions
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.decoders.labels import checked_labels
from bistable_dl.training.decoders.wavelet.features import WaveletFeatures
from bistable_dl.training.decoders.wavelet.fitted import Array, Branch, FittedWavelet, TwoLayers
from bistable_dl.training.parts import LIBRARIES, Training
from bistable_dl.training.settings import SCG, OptimizerSettings
from bistable_dl.trials import Trials

Indices = NDArray[np.intp]
History = list[dict[str, float]]

_PUBLISHED_REDUCTION = {"local": "pca", "welch": "pca", "source": "f_ratio"}


@dataclass(frozen=True)
class Examples:
    """Rows of features, and their class indices."""

    x: Array
    y: NDArray[np.int64]

    def __getitem__(self, rows: NDArray[np.bool_]) -> Examples:
        return Examples(self.x[rows], self.y[rows])

    def reduced(self, reduction: Reduction) -> Examples:
        return Examples(reduction(self.x), self.y)


def subsample(y: NDArray[np.int64], rng: np.random.Generator) -> Indices:
    """Return rows in which every class has as many trials as the rarest."""
    classes = [np.flatnonzero(y == label) for label in np.unique(y)]
    fewest = min(map(len, classes))
    return np.sort(np.concatenate([rng.permutation(rows)[:fewest] for rows in classes]))


def inner_folds(
    y: NDArray[np.int64], groups: Sequence[Any], folds: int, rng: np.random.Generator
) -> list[NDArray[np.bool_]]:
    """Return masks of held-out rows: stratified, of whole groups, leaving every class to train."""
    codes, names = pd.factorize(np.asarray(groups))
    holds = np.zeros((len(names), y.max() + 1), dtype=bool)
    holds[codes, y] = True
    order = np.lexsort([rng.permutation(len(names)), *holds.T])
    fold = np.argsort(order)[codes] % folds
    masks = [fold == number for number in range(folds)]
    return [held for held in masks if held.any() and set(y[~held]) == set(y)]


def _balanced_accuracy(y: NDArray[np.int64], scores: Array) -> float:
    predicted = scores.argmax(axis=1)
    return float(np.mean([np.mean(predicted[y == label] == label) for label in np.unique(y)]))


def _sharpness(y: NDArray[np.int64], scores: Array) -> float:
    """Platt's scaling without an intercept, so that the decisions stay the classifier's own."""
    from scipy.optimize import minimize_scalar
    from scipy.special import log_softmax

    present = np.unique(y)
    # As in Platt's targets, one imagined error a class keeps a perfect fit from certainty.
    targets = (y[:, None] == present) + 1 / len(y)

    def loss(exponent: float) -> float:
        return -float((targets * log_softmax(np.exp(exponent) * scores[:, present], axis=1)).sum())

    return float(np.exp(minimize_scalar(loss, bounds=(-3, 3), method="bounded").x))


@dataclass(frozen=True, kw_only=True)
class WaveletDecoder(WaveletFeatures):
    """Reduces the features by an amount that inner cross-validation chooses, and classifies.

    Parameters
    ----------
    reduce
        ``pca``, ``f_ratio`` or ``none``; ``auto`` is as published for these features.
    variance, n_selected
        Shares of variance for PCA to keep, and counts of the features with the largest F-ratios.
        Inner cross-validation picks one of several.
    inner_folds
        The folds of that cross-validation.
    subsample
        Train on as many trials of each class as the rarest has.
    """

    reduce: str = "auto"
    variance: float | Sequence[float] = (0.95, 0.99, 0.999)
    n_selected: int | Sequence[int] = (10, 20, 40, 80)
    inner_folds: int = 5
    subsample: bool = True

    calibrates: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("model.reduce", self.reduce, ("auto", "pca", "f_ratio", "none"))
        for share in _listed(self.variance):
            check_number("model.variance", share, above=0, at_most=1)
        for count in _listed(self.n_selected):
            check_number("model.n_selected", count, at_least=1, integer=True)
        check_number("model.inner_folds", self.inner_folds, at_least=2, integer=True)
        check_choice("model.subsample", self.subsample, (True, False))

    @abstractmethod
    def classify(
        self, train: Examples, validation: Examples | None, n_classes: int, context: FitContext
    ) -> tuple[TwoLayers, History]:
        """Train the classifier on reduced features."""

    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedWavelet:
        context, y = context or FitContext(), checked_labels(train)
        if self.subsample:
            rng = np.random.default_rng(derive_seed(context.seed, "subsample"))
            train = train.select(subsample(y, rng))
        if validation is not None and not (len(validation) and self.needs_validation):
            validation = None
        if self.features == "fused":
            train = self.spectrum(train).attach(train)
        fits = {
            name: self._fit_branch(name, weight, train, validation, context)
            for name, weight in self.branch_weights().items()
        }
        branches = [branch for branch, _, _ in fits.values()]
        fitted = FittedWavelet(branches, train.n_chans, train.n_times, train.sfreq)
        _, fitted.history, details = next(iter(fits.values()))
        bands = list(self.bands_at(train.sfreq)[0])
        fitted.details = {
            "bands": bands,
            "bands_left_out": [name for name in named_bands(self.bands) if name not in bands],
            "n_trained": len(train),
            **(details if len(fits) == 1 else {name: fit[2] for name, fit in fits.items()}),
        }
        return fitted

    def _fit_branch(
        self,
        name: str,
        weight: float,
        train: Trials,
        validation: Trials | None,
        context: FitContext,
    ) -> tuple[Branch, History, dict[str, Any]]:
        places = self.places(train, name)
        features, details = self.feature_map(train, places)
        examples, held_out = Examples(features(train), train.y), None
        if validation is not None:
            held_out = Examples(features(validation), checked_labels(validation, least=1))
        method = _PUBLISHED_REDUCTION.get(name, "none") if self.reduce == "auto" else self.reduce
        options = {"pca": self.variance, "f_ratio": self.n_selected, "none": 0}
        amounts, best, sharpness = sorted(set(_listed(options[method]))), 0, 1.0
        if len(amounts) > 1 or self.calibrates:
            y, scores = self._inner_scores(examples, held_out, train, method, amounts, context)
            if len(y):
                details["inner_scores"] = [_balanced_accuracy(y, each) for each in scores]
                best = int(np.argmax(details["inner_scores"]))
                sharpness = _sharpness(y, scores[best]) if self.calibrates else 1.0

        (reduction,) = reductions(examples.x, examples.y, method, [amounts[best]])
        classifier, history = self.classify(
            examples.reduced(reduction),
            held_out and held_out.reduced(reduction),
            len(train.classes),
            context,
        )
        details |= {"n_features": examples.x.shape[1], "reduce": method, "n_kept": reduction.size}
        if method == "pca":
            details["variance"] = amounts[best]
        elif method == "f_ratio":
            bands, names = list(self.bands_at(train.sfreq)[0]), list(places.members)
            shape = (len(names), len(bands), features.spectrum.n_segments(train))
            ratios = f_ratios(examples.x[:, reduction.columns], examples.y)
            details["selected"] = [
                {"place": names[p], "band": bands[b], "segment": int(s), "f_ratio": float(ratio)}
                for p, b, s, ratio in zip(
                    *np.unravel_index(reduction.columns, shape), ratios, strict=True
                )
            ]
        branch = Branch(weight, features, reduction, classifier.sharpened(sharpness))
        return branch, history, details

    def _inner_scores(
        self,
        examples: Examples,
        validation: Examples | None,
        train: Trials,
        method: str,
        amounts: Sequence[float],
        context: FitContext,
    ) -> tuple[NDArray[np.int64], Array]:
        """Return the classes of the rows held out in turn, and each amount's scores for them."""
        rng = np.random.default_rng(derive_seed(context.seed, "inner folds"))
        folds = inner_folds(examples.y, train.table["group"].tolist(), self.inner_folds, rng)
        n_classes = len(train.classes)
        scores = np.zeros((len(amounts), len(examples.y), n_classes))
        tested = np.zeros(len(examples.y), dtype=bool)
        for number, held in enumerate(folds):
            rest, by_size = examples[~held], {}
            quiet = FitContext(seed=derive_seed(context.seed, "inner fit", number))
            for row, reduction in enumerate(reductions(rest.x, rest.y, method, amounts)):
                if reduction.size not in by_size:
                    stop_on = validation and validation.reduced(reduction)
                    classifier, _ = self.classify(
                        rest.reduced(reduction), stop_on, n_classes, quiet
                    )
                    by_size[reduction.size] = classifier.scores(reduction(examples.x[held]))
                scores[row, held] = by_size[reduction.size]
            tested |= held
        return examples.y[tested], scores[:, tested]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) and value else [value]


@dataclass(frozen=True, kw_only=True)
class WaveletSVM(WaveletDecoder):
    """A support vector machine with the kernel ``exp(-gamma |a - b|^2 / features)``.

    More than two classes are each set against the rest.

    Parameters
    ----------
    c
        The cost of a margin error.
    gamma
        The kernel's gamma, times the number of features.
    """

    c: float = 1.0
    gamma: float = 1.0

    calibrates = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("model.c", self.c, above=0)
        check_number("model.gamma", self.gamma, above=0)

    def classify(
        self, train: Examples, validation: Examples | None, n_classes: int, context: FitContext
    ) -> tuple[TwoLayers, History]:
        from sklearn.svm import SVC

        gamma, present = self.gamma / train.x.shape[1], np.unique(train.y)
        # A class that was not trained on keeps a score that no sharpening can make probable.
        outer, bias = np.zeros((n_classes, len(train.y))), np.full(n_classes, -1e3)
        for label in present[:1] if len(present) == 2 else present:
            machine = SVC(C=self.c, gamma=gamma, random_state=0).fit(train.x, train.y == label)
            outer[label, machine.support_] = machine.dual_coef_[0]
            bias[label] = machine.intercept_[0]
        if len(present) == 2:
            outer[present[1]], bias[present[1]] = -outer[present[0]], -bias[present[0]]
        support = outer.any(axis=0)
        gammas = np.full(support.sum(), gamma)
        return TwoLayers("rbf", train.x[support], gammas, outer[:, support], bias), []


@dataclass(frozen=True, kw_only=True)
class WaveletANN(Training, WaveletDecoder):
    """One layer of tanh units, trained in Lightning on the squared error of its probabilities.

    Parameters
    ----------
    hidden
        The number of tanh units.
    optimizer
        Any optimizer; the paper's is scaled conjugate gradient.
    """

    hidden: int = 10
    optimizer: OptimizerSettings = field(
        default_factory=partial(SCG, max_iter=60, weight_decay=3e-3)
    )

    def __post_init__(self) -> None:
        WaveletDecoder.__post_init__(self)
        Training.__post_init__(self)
        check_number("model.hidden", self.hidden, at_least=1, integer=True)

    def libraries(self) -> tuple[str, ...]:
        return LIBRARIES

    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedWavelet:
        from bistable_dl.training.lightning.devices import on_device

        with on_device(self.trainer) as placement:
            fitted = super().fit(train, validation, context)
        fitted.details |= placement.details
        return fitted

    def classify(
        self, train: Examples, validation: Examples | None, n_classes: int, context: FitContext
    ) -> tuple[TwoLayers, History]:
        from bistable_dl.models.wavelet import WaveletMLP
        from bistable_dl.training.lightning.fit import fit_network

        one_hot = np.eye(n_classes)
        fit = fit_network(
            partial(WaveletMLP, train.x.shape[1], n_classes, self.hidden),
            train.x,
            one_hot[train.y],
            self.optimizer,
            validation=None if validation is None else (validation.x, one_hot[validation.y]),
            trainer=self.trainer,
            context=context,
            scheduler=self.scheduler,
            callbacks=self.callbacks,
            debug=self.debug,
        )
        weights = [parameter.detach().double().numpy() for parameter in fit.network.parameters()]
        return TwoLayers("tanh", *weights), fit.history
