"""A user's scikit-learn estimator as a decoder."""

from __future__ import annotations

import importlib
import io
import json
import sys
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bistable_dl._code import Code, CodeError
from bistable_dl._code.libraries import is_own_module
from bistable_dl.errors import InputError, check_choice, listing, require
from bistable_dl.threads import one_thread
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.training.decoders.labels import check_shape, checked_labels
from bistable_dl.trials import Trials

# Their objects are rebuilt from a saved file's numbers, besides those that the user's code makes.
_TRUSTED = ("sklearn", "pyriemann", "mne.decoding")


def shapes(trials: Trials) -> dict[str, Any]:
    """Return what a user's model is offered, by the names in its signature."""
    return {
        "n_chans": trials.n_chans,
        "n_times": trials.n_times,
        "n_outputs": len(trials.classes),
        "sfreq": trials.sfreq,
        "chs_info": trials.info["chs"],
        "n_subjects": len(trials.subjects),
    }


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


@dataclass(frozen=True, kw_only=True)
class EstimatorDecoder(Decoder):
    """A scikit-learn classifier, or a function that returns one.

    It gets ``(trials, channels, times)``, or each trial as one row if it refuses that.

    Parameters
    ----------
    code
        The class, the function or an unfitted estimator, or ``FILE.py:Name`` of one.
    options
        Its arguments.
    scaling
        ``global`` (divided by the training set's deviation) or ``none`` (volts or tesla).
    """

    code: Any
    options: Mapping[str, Any] | None = None
    scaling: str = "global"

    def __post_init__(self) -> None:
        object.__setattr__(self, "code", Code.of(self.code))
        object.__setattr__(self, "options", self.options or {})
        check_choice("model.scaling", self.scaling, ("global", "none"))

    def libraries(self) -> tuple[str, ...]:
        return ("sklearn.pipeline",)

    def warm_up(self) -> None:
        self.code.load()

    def _estimator(self, trials: Trials, seed: int) -> Any:
        estimator = self.code.call(self.options, **shapes(trials))
        if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
            raise CodeError(f"{self.code} has no fit and predict.{self.code.where()}")
        settings = estimator.get_params() if hasattr(estimator, "get_params") else {}
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        return estimator.set_params(**dict.fromkeys(unseeded, seed)) if unseeded else estimator

    def check(self, trials: Trials) -> None:
        self._estimator(trials, 0)

    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedDecoder:
        y, seed = checked_labels(train), (context or FitContext()).seed
        deviation = np.sqrt(np.mean([np.var(x, axis=-1, dtype=float) for x in train.data]))
        values = {
            "shape": [train.n_chans, train.n_times],
            "n_classes": len(train.classes),
            "classes": np.unique(y).tolist(),
            "scale": float(deviation or 1) if self.scaling == "global" else 1.0,
            "flat": False,
        }
        self.code.load()
        with one_thread(), _seeded(seed):
            try:
                (estimator := self._estimator(train, seed)).fit(_signals(train, values), y)
            except ValueError as error:
                if "dim 3" not in str(error):  # scikit-learn's own refusal
                    raise
                values["flat"] = True
                (estimator := self._estimator(train, seed)).fit(_signals(train, values), y)
        return FittedEstimator(self.code, estimator, values)


def _signals(trials: Trials, values: Mapping[str, Any]) -> NDArray[np.float64]:
    x: NDArray[np.float64] = trials.data.astype(float) / values["scale"]
    return x.reshape(len(x), -1) if values["flat"] else x


class FittedEstimator(FittedDecoder):
    """``estimator`` is the fitted scikit-learn object."""

    kind = "estimator"

    def __init__(self, code: Code, estimator: Any, values: Mapping[str, Any]) -> None:
        super().__init__()
        self.code, self.estimator, self.values = code, estimator, dict(values)

    def predict_proba(self, trials: Trials) -> NDArray[np.float64]:
        check_shape(trials, *self.values["shape"])
        # A class without training trials keeps a probability of zero.
        probabilities = np.zeros((len(trials), self.values["n_classes"]))
        if len(trials):
            with one_thread():
                probabilities[:, self.values["classes"]] = self._of(_signals(trials, self.values))
        return probabilities

    def _of(self, x: NDArray[np.float64]) -> Any:
        from scipy.special import softmax

        if hasattr(self.estimator, "predict_proba"):
            return self.estimator.predict_proba(x)
        if not hasattr(self.estimator, "decision_function"):
            return np.asarray(self.estimator.predict(x))[:, None] == self.values["classes"]
        scores = self.estimator.decision_function(x)
        return softmax(np.c_[0 * scores, scores] if scores.ndim == 1 else scores, axis=1)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        try:
            packed = _skops().dumps(self.estimator)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self.code} cannot be saved without pickle: {error}") from error
        modules = {node["__module__"] for node in _nodes(_schema(packed))}
        own = sorted(name for name in modules if name in sys.modules and is_own_module(name))
        values = self.values | {"code": self.code.identity(), "own_modules": own}
        return values, {"estimator": np.frombuffer(packed, np.uint8)}

    @classmethod
    def from_state(cls, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        code, packed = Code.recall(values["code"]), arrays["estimator"].tobytes()
        schema = _schema(packed)
        for node in _nodes(schema):
            if node["__module__"] in values["own_modules"]:
                node["__module__"] = code.beside(node["__class__"]).__module__
        rewritten = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(packed)) as old, zipfile.ZipFile(rewritten, "w") as new:
            for name in old.namelist():
                new.writestr(name, json.dumps(schema) if name == "schema.json" else old.read(name))
        named = _skops().get_untrusted_types(data=rewritten.getvalue())
        if foreign := [name for name in named if not _is_trusted(name, code)]:
            raise InputError(f"it names {listing(foreign)}, which {code} does not bring.")
        return cls(code, _skops().loads(rewritten.getvalue(), trusted=named), values)


def _skops() -> Any:
    return require("skops.io", "skops", "Saving a scikit-learn estimator")


def _is_trusted(name: str, code: Code) -> bool:
    """Whether a file may name this: the user's own definition, or an estimator's class."""
    module, _, last = name.rpartition(".")
    with suppress(CodeError, ImportError, AttributeError):
        if module.startswith(tuple(f"{package}." for package in _TRUSTED)):
            found = getattr(importlib.import_module(module), last)
            return isinstance(found, type) and found.__module__ == module
        found = code.beside(last)
        is_estimator = isinstance(found, type) and hasattr(found, "fit")
        return found.__module__ == module and (is_estimator or is_own_module(module))
    return False


def _schema(packed: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        return json.loads(archive.read("schema.json"))


def _nodes(part: Any) -> Iterator[dict[str, Any]]:
    """Yield each object that skops describes."""
    if isinstance(part, dict) and isinstance(part.get("__module__"), str):
        yield part
    if isinstance(part, dict | list):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from _nodes(inner)
