"""Every decoder as a scikit-learn classifier."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import mne
import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import GroupShuffleSplit, StratifiedShuffleSplit
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from bistable_dl.errors import InputError, check_number
from bistable_dl.training.decoder import Decoder, FitContext
from bistable_dl.training.presets import make_decoder
from bistable_dl.trials import Trials


class DecoderClassifier(ClassifierMixin, BaseEstimator):
    """A decoder for ``cross_val_score``, pipelines, grid searches and MOABB.

    ``X`` is an array ``(trials, channels, times)`` or ``mne.Epochs``, already filtered and cut.

    Parameters
    ----------
    model
        What ``make_decoder`` takes (a preset, ``"FILE.py:Name"``, your own class), or a
        ``Decoder``.
    optimizer
        A name that ``optimizer=`` takes, or its settings. Default: the model's own.
    sfreq, ch_names, ch_types, tmin
        What an array does not say; ``sfreq`` is required for one. Epochs bring their own.
    validation_fraction
        Share of the training trials held out, if the decoder stops or selects on validation.
    random_state
        Seed of the fit and of that split.
    **settings
        Those of ``make_decoder``, such as ``hidden=[10, 5]`` or ``optimizer__restarts=20``.
        ``set_params`` takes them too.

    Attributes
    ----------
    classes_
        The sorted labels, in the order of ``predict_proba``'s columns.
    fitted_
        The ``FittedDecoder``.
    """

    def __init__(
        self,
        model: Any = "rms_mlp",
        optimizer: Any = None,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        ch_types: str | Sequence[str] = "eeg",
        tmin: float = 0.0,
        validation_fraction: float = 0.2,
        random_state: int = 0,
        **settings: Any,
    ) -> None:
        self.model = model
        self.optimizer = optimizer
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.ch_types = ch_types
        self.tmin = tmin
        self.validation_fraction = validation_fraction
        self.random_state = random_state
        self._settings = settings

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {**super().get_params(deep=False), **self._settings}

    def set_params(self, **params: Any) -> Self:
        own = super().get_params(deep=False)
        super().set_params(**{key: value for key, value in params.items() if key in own})
        self._settings = self._settings | {k: v for k, v in params.items() if k not in own}
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state.get("fitted_"), tuple):  # as release 0.1 pickled it
            kind, parts, history, details = state["fitted_"]
            fitted = kind.from_state(*parts)
            fitted.history, fitted.details = history, details
            state = state | {"fitted_": fitted}
        super().__setstate__(state)

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Train. ``groups``, such as subjects, stay whole in any validation split."""
        check_number("random_state", self.random_state, at_least=0, below=2**32, integer=True)
        check_number("validation_fraction", self.validation_fraction, above=0, below=1)
        decoder, signals = self._decoder(), self._signals(X)
        check_classification_targets(y)
        classes, indices = np.unique(y, return_inverse=True)
        for name, values in (("y", y), ("groups", groups)):
            if values is not None and np.shape(values) != (len(signals),):
                raise InputError(f"{name} has shape {np.shape(values)} for {len(signals)} trials.")
        names = [str(label) or "''" for label in classes]
        table = signals.table.assign(label=np.array(names)[indices])
        if groups is not None:
            table["subject"] = np.asarray(groups).astype(str)
        trials = Trials(signals.data, table, signals.info, names, signals.tmin)
        decoder.check(trials)
        train, held_out = self._split(trials) if decoder.needs_validation else (trials, None)
        self.fitted_ = decoder.fit(train, held_out, FitContext(seed=int(self.random_state)))
        self.classes_, self.info_, self.tmin_ = classes, trials.info, trials.tmin
        self._class_names = names
        return self

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        check_is_fitted(self)
        signals = self._signals(X, like=self.info_)
        table = signals.table.assign(subject="")  # none of those that it was trained on
        trials = Trials(signals.data, table, self.info_, self._class_names, self.tmin_)
        return self.fitted_.predict_proba(trials)

    def predict(self, X: Any) -> NDArray[Any]:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _decoder(self) -> Decoder:
        if not isinstance(self.model, Decoder):
            return make_decoder(self.model, self.optimizer, **self._settings)
        changes = {} if self.optimizer is None else {"optimizer": self.optimizer}
        changes |= {key.replace("__", "."): value for key, value in self._settings.items()}
        return self.model.with_settings(changes)

    def _split(self, trials: Trials) -> tuple[Trials, Trials]:
        grouped = len(trials.subjects) > 1
        splitter = (GroupShuffleSplit if grouped else StratifiedShuffleSplit)(
            1, test_size=self.validation_fraction, random_state=self.random_state
        )
        groups = trials.table["subject"] if grouped else None
        train, held_out = next(splitter.split(trials.y, trials.y, groups))
        return trials.select(np.sort(train)), trials.select(np.sort(held_out))

    def _signals(self, X: Any, like: mne.Info | None = None) -> Trials:
        """Return ``X`` as unlabelled trials; after fitting, on the channels of ``like``."""
        # scikit-learn's splitters hand Epochs over as a list of one-trial Epochs.
        parts = X if isinstance(X, list | tuple) and len(X) else [X]
        if isinstance(parts[0], mne.BaseEpochs):
            return _from_epochs(parts, like)
        if like is None and self.sfreq is None:
            raise InputError(
                "An array does not say its sampling rate. Give DecoderClassifier(sfreq=...), or "
                "pass mne.Epochs."
            )
        n_chans = np.shape(X)[1] if np.ndim(X) == 3 else None
        names = self.ch_names if like is None else like["ch_names"]
        if names is not None and n_chans not in (None, len(names)):
            raise InputError(f"X has {n_chans} channels, but {len(names)} are expected.")
        sfreq = self.sfreq if like is None else like["sfreq"]
        check_number("sfreq", sfreq, above=0)
        types = self.ch_types if like is None else like.get_channel_types()
        return Trials.from_arrays(
            X, sfreq=float(sfreq or 0), ch_names=names, ch_types=types, tmin=self.tmin
        )


def _from_epochs(parts: Sequence[mne.BaseEpochs], like: mne.Info | None) -> Trials:
    first = parts[0]
    info = like or first.copy().load_data().pick("data", exclude="bads").info
    if like is not None and not np.isclose(first.info["sfreq"], like["sfreq"]):
        raise InputError(
            f"The epochs are at {first.info['sfreq']:g} Hz, but the decoder was trained at "
            f"{like['sfreq']:g} Hz."
        )
    everything = Trials.from_arrays(
        np.concatenate([part.get_data(verbose="error") for part in parts]),
        sfreq=first.info["sfreq"],
        ch_names=first.ch_names,
        tmin=first.tmin,
    )
    chosen = everything.pick(info["ch_names"])
    return chosen.with_data(chosen.data, info)
