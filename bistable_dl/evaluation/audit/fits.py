"""An audit's cross-validations. Each fold is stored as it finishes, and never fitted twice."""

from __future__ import annotations

import dataclasses
import json
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.hashing import derive_seed
from bistable_dl._code import blaming
from bistable_dl.evaluation.audit.findings import Score
from bistable_dl.evaluation.audit.occlusion import Occlusion
from bistable_dl.evaluation.fitting import checked_probabilities, fit_fold
from bistable_dl.evaluation.protocols.base import Fold, Protocol
from bistable_dl.evaluation.workers import Workers
from bistable_dl.results.claims.leaks import Leak
from bistable_dl.results.claims.runs import SIZE_TAGS
from bistable_dl.results.store import Store
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Progress, Trials


def headline_folds(protocol: Protocol, table: pd.DataFrame, seed: int) -> list[Fold]:
    """Return the folds that the report scores: the largest size, or other subjects' decoders."""
    folds = protocol.split(table, seed)
    for tag in SIZE_TAGS.keys() & folds[0].tags.keys():
        largest = max(fold.tags[tag] for fold in folds)
        return [fold for fold in folds if fold.tags[tag] == largest]
    if "source" in folds[0].tags:
        subjects = table["subject"].to_numpy()
        return [
            dataclasses.replace(fold, test=fold.test[subjects[fold.test] != fold.tags["source"]])
            for fold in folds
        ]
    return folds


@dataclass(frozen=True, eq=False)
class Predicted:
    """A row for each fold's test trials, with classes as positions, and the answers if occluded."""

    rows: pd.DataFrame
    hidden: NDArray[np.integer]
    table: pd.DataFrame
    folds: list[Fold]

    def score(self, only: NDArray[np.bool_] | None = None, leaks: Iterable[Leak] = ()) -> Score:
        """Score and test the rows, or some of them."""
        trained_on = {fold.index: fold.labelled for fold in self.folds}
        return Score.of(
            self.rows if only is None else self.rows[only], self.table, trained_on, leaks
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class CrossValidation:
    """One decoder on one version of the trials, stored in ``folder``."""

    trials: Trials
    decoder: Decoder
    protocol: Protocol
    seed: int
    folder: Path
    occlusion: Occlusion | None = None

    def _file(self, fold: Fold) -> Path:
        return self.folder / f"{fold.index:05d}.json"

    def _stored(self, fold: Fold) -> list[list[int]] | None:
        """Answers of another shape are of trials that an earlier release read differently."""
        hidden = len(self.occlusion.patches) + len(self.occlusion.windows) if self.occlusion else 0
        with suppress(OSError, ValueError):
            answers = list(json.loads(self._file(fold).read_bytes()))
            return answers if np.shape(answers) == (1 + hidden, len(fold.test)) else None
        return None

    def fit(self, fold: Fold) -> None:
        """Store the classes predicted for a fold's test trials: as they are, then occluded."""
        store = Store(self.folder)
        with store.locked(str(fold.index)), blaming("The decoder failed"):
            if self._stored(fold):
                return
            fitted = fit_fold(
                self.trials,
                self.decoder,
                fold,
                self.seed,
                always_validate=self.protocol.always_validate,
                checkpoints=store.checkpoints(fold.index),
            )
            test = self.trials.select(fold.test)
            answers = [checked_probabilities(fitted, test).argmax(axis=1).tolist()]
            if self.occlusion:
                seed = derive_seed(self.seed, fold.index, "occlusion")
                answers += self.occlusion.answers(self.trials, fold.test, fitted, seed)
            write_text(self._file(fold), json.dumps(answers, separators=(",", ":")))
            shutil.rmtree(store.checkpoints(fold.index), ignore_errors=True)

    def run(self, workers: Workers, progress: Progress) -> Predicted:
        """Fit the folds that are not stored, and return the predictions of all."""
        table = self.trials.table
        folds = headline_folds(self.protocol, table, self.seed)
        missing = [fold for fold in folds if not self._stored(fold)]
        done = len(folds) - len(missing)
        progress(done, len(folds))
        for _, error in workers.map(self.fit, missing):
            if error is not None:
                raise error
            progress(done := done + 1, len(folds))
        answers = np.concatenate([np.array(self._stored(fold)) for fold in folds], axis=1)
        rows = np.concatenate([fold.test for fold in folds])
        predictions = table.iloc[rows][["subject", "trial"]].reset_index(drop=True)
        predictions = predictions.assign(
            fold=np.repeat([fold.index for fold in folds], [len(fold.test) for fold in folds]),
            row=rows,
            label=self.trials.y[rows],
            predicted=answers[0],
        )
        return Predicted(predictions, answers[1:], table, folds)
