"""A loaded decoder, applied to recordings, MNE objects, trials or arrays."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.io.recording import ReadOptions, Source
from bistable_dl.studies import Study
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.trials import Trials

Unprepared: TypeAlias = Source | mne.io.BaseRaw | mne.BaseEpochs
Signals: TypeAlias = Unprepared | str | Path | Trials | ArrayLike

# With ReadOptions, the keys that say where things are in a file and leave the signal alone.
_FINDING_KEYS = (
    *("subjects", "subject_pattern", "classes", "stimulus", "answer_column", "max_reaction_time"),
    *("session_pattern", "exclude"),
    *("eog", "percepts", "presses", "block", "block_end", "block_duration", "distraction"),
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SavedDecoder:
    """What ``load_decoder`` returns: a fitted decoder, and how its trials are prepared.

    Files, ``Raw`` and ``Epochs`` go through the saved preprocessing. ``Trials`` and arrays are
    taken as already prepared.

    Parameters
    ----------
    fitted
        The trained decoder.
    study
        Prepares recordings; ``None`` if it was saved without one.
    info
        The channels and sampling rate that it takes.
    classes
        In the order of ``predict_proba``'s columns.
    tmin
        A trial's start, in seconds from its event.
    n_times
        A trial's length in samples.
    simulated
        Whether it learned from simulated data.
    about
        Describes its training.
    lacking_study
        The name of a user's ``Study`` that recordings need, and that was not given on loading.
    """

    fitted: FittedDecoder
    study: Study | None
    info: mne.Info
    classes: tuple[str, ...]
    tmin: float
    n_times: int
    simulated: bool
    about: Mapping[str, Any]
    lacking_study: str | None = None

    @property
    def ch_names(self) -> list[str]:
        return list(self.info["ch_names"])

    @property
    def sfreq(self) -> float:
        return float(self.info["sfreq"])

    def __repr__(self) -> str:
        return f"<SavedDecoder: {self}>"

    def __str__(self) -> str:
        name = self.about.get("model", {}).get("id", self.fitted.kind)
        return (
            f"{name} for {' or '.join(self.classes)}, on {len(self.ch_names)} channels from "
            f"{self.tmin:g} to {self.tmin + self.n_times / self.sfreq:g} s at {self.sfreq:g} Hz"
            + (", trained on simulated data" if self.simulated else "")
        )

    def reading(self, **keys: Any) -> Self:
        """Return a copy that reads files differently, such as ``classes={"left": 11, ...}``.

        Keywords are ``data.`` keys for units, events, logs and subjects. Preprocessing is fixed.
        """
        study = self._study()
        read = [field.name for field in dataclasses.fields(ReadOptions)]
        allowed = [key for key in (*read, *_FINDING_KEYS) if hasattr(study, key)]
        for key in keys:
            if key not in allowed:
                raise InputError(
                    f"data.{key} cannot be changed in a saved decoder.{suggestion(key, allowed)} "
                    f"These can: {listing(allowed, most=40)}."
                )
        study = dataclasses.replace(study, **keys)
        if unknown := set(study.class_names() or ()) - set(self.classes):
            raise InputError(
                f"data.classes names {listing(sorted(unknown))}, but the decoder's classes are "
                f"{listing(self.classes)}."
            )
        return dataclasses.replace(self, study=study)

    def sources(self, path: str | Path) -> list[Source]:
        """Return the recordings in a file, a folder or a glob pattern."""
        return self._study().sources_at(path)

    def trials(
        self, recording: Unprepared, step: float | None = None, onsets: ArrayLike | None = None
    ) -> Trials:
        """Prepare one recording as the training trials were.

        Trials lie at the saved events; or at ``onsets``, in seconds from the first sample; or,
        with ``step``, every that many seconds. Lost ones are in ``provenance.dropped``.
        """
        times = None if onsets is None else np.asarray(onsets, dtype=float).ravel().tolist()
        if times is not None and step is not None:
            raise InputError("Give either step or onsets, not both.")
        if times is not None and not (times and np.isfinite(times).all()):
            raise InputError(f"onsets must be one or more times in seconds, not {listing(times)}.")
        try:
            return self._study().trials_from(recording, self.ch_names, step, times)
        except InputError as error:
            # Choosing other data.channels, as the message would advise, is no way out here.
            text, lacking = str(error), "data.channels names"
            if lacking not in text:
                raise
            text = text.replace(lacking, "The decoder needs").partition(" Give names")[0]
            raise InputError(f"{text} Train a decoder on channels that both have.") from error

    def predict(
        self, signals: Signals, step: float | None = None, onsets: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return a row per trial: ``label`` (empty if unknown), ``predicted``, ``p_<class>``.

        The trial's other columns follow. ``step`` and ``onsets`` are those of ``trials``.
        """
        parts = self._prepared(signals, step, onsets)
        return pd.concat([self._rows(trials) for trials in parts], ignore_index=True)

    def predict_proba(
        self, signals: Signals, step: float | None = None, onsets: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """Return ``(trials, classes)`` probabilities, in the order of ``classes``."""
        parts = self._prepared(signals, step, onsets)
        return np.concatenate([self.fitted.predict_proba(trials) for trials in parts])

    def _study(self) -> Study:
        if name := self.lacking_study:
            raise InputError(
                f"This decoder's trials were cut by your own {name}, and a saved file never runs "
                f"code unasked. Name it: --data FILE.py:{name}, or in Python "
                f"load_decoder(..., data={name})."
            )
        if self.study is None:
            raise InputError(
                "This decoder was saved without a study, so it cannot prepare recordings. Give it "
                "Trials, or an array (trials, channels, times), prepared as for training."
            )
        return self.study

    def _prepared(
        self, signals: Signals, step: float | None, onsets: ArrayLike | None
    ) -> list[Trials]:
        if not isinstance(signals, Unprepared | str | Path):
            if step is not None or onsets is not None:
                raise InputError("step and onsets apply to recordings, not to trials or arrays.")
            return [self._matched(signals if isinstance(signals, Trials) else self._wrap(signals))]
        parts = []
        for recording in self.sources(signals) if isinstance(signals, str | Path) else [signals]:
            parts.append(self._matched(self.trials(recording, step, onsets)))
            if len(dropped := parts[-1].provenance.dropped):
                reasons = listing(dropped["reason"].unique())
                warnings.warn(f"{len(dropped)} trials got no prediction: {reasons}.", stacklevel=3)
        return parts

    def _wrap(self, signals: ArrayLike) -> Trials:
        array, shape = np.asarray(signals), (len(self.ch_names), self.n_times)
        if array.dtype.kind not in "fiu" or array.ndim not in (2, 3) or array.shape[-2:] != shape:
            raise InputError(
                f"The decoder takes numbers of shape (trials, {shape[0]} channels, {shape[1]} "
                f"samples), not {array.dtype} of shape {array.shape}. Its channels, in order: "
                f"{listing(self.ch_names)}."
            )
        return Trials.from_arrays(
            array.reshape(-1, *shape),
            sfreq=self.sfreq,
            ch_names=self.ch_names,
            ch_types=self.info.get_channel_types(),
            tmin=self.tmin,
            subject="",  # none of those that it was trained on
        )

    def _matched(self, trials: Trials) -> Trials:
        """Return the trials on the decoder's channels, refusing any other rate or window."""
        same_rate = np.isclose(trials.sfreq, self.sfreq, rtol=1e-4)
        same_start = abs(trials.tmin - self.tmin) < 1 / self.sfreq
        if not (same_rate and same_start and trials.n_times == self.n_times):
            raise InputError(
                f"The decoder takes {self.n_times} samples at {self.sfreq:g} Hz from tmin="
                f"{self.tmin:g} s, but these trials have {trials.n_times} at {trials.sfreq:g} Hz "
                f"from {trials.tmin:g} s. Give it the recording, and it prepares its own."
            )
        trials = trials if trials.ch_names == self.ch_names else trials.pick(self.ch_names)
        if trials.classes == self.classes:
            return trials
        return Trials(
            trials.data, trials.table, trials.info, self.classes, trials.tmin, trials.provenance
        )

    def _rows(self, trials: Trials) -> pd.DataFrame:
        p = self.fitted.predict_proba(trials)
        leading = ["recording", "subject", "trial", "onset", "label"]
        first = trials.table[leading].assign(
            predicted=pd.Series([self.classes[index] for index in p.argmax(axis=1)], dtype=str),
            **{f"p_{name}": column for name, column in zip(self.classes, p.T, strict=True)},
            simulated=self.simulated or trials.provenance.simulated,
        )
        rest = trials.table.drop(columns=leading)
        return first.join(rest.rename(columns={name: f"trial_{name}" for name in first}))
