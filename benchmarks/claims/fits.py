"""Fitting a case's studies with the real LDA decoder and protocols, once."""

import copy
import pickle
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn

from benchmarks.claims.studies import CASES, Case
from bistable_dl import Trials
from bistable_dl._cache.hashing import derive_seed, digest
from bistable_dl.evaluation import Fold
from bistable_dl.evaluation.permutation import permuted_labels
from bistable_dl.results.claims.design import TrainedOn
from bistable_dl.results.claims.runs import headline_rows, mean_recall
from bistable_dl.training import LDADecoder

DECODER = LDADecoder(shrinkage=0.1)


@dataclass(frozen=True)
class Fitted:
    """One study: the predictions of each of its decoders, and the scores of their refits."""

    table: pd.DataFrame
    trained_on: TrainedOn
    predictions: list[pd.DataFrame]
    refits: np.ndarray


def _answers(trials: Trials, signals: list[np.ndarray], fold: Fold) -> list[np.ndarray]:
    train, test = trials.select(fold.labelled), trials.select(fold.test)
    fits = (DECODER.fit(train.with_data(x[fold.labelled])) for x in signals)
    return [
        fit.predict_proba(test.with_data(x[fold.test])).argmax(axis=1)
        for fit, x in zip(fits, signals, strict=True)
    ]


def _predictions(
    trials: Trials, signals: list[np.ndarray], folds: list[Fold]
) -> list[pd.DataFrame]:
    """Cross-validate each version of the signals. They share their tables, which cost the most."""
    answers = np.concatenate([_answers(trials, signals, fold) for fold in folds], axis=1)
    rows = trials.table[["trial", "subject", "label"]].iloc[np.concatenate([f.test for f in folds])]
    marks = [{"fold": fold.index, **fold.tags} for fold in folds]
    sizes = [len(fold.test) for fold in folds]
    rows = rows.assign(**{key: np.repeat([m[key] for m in marks], sizes) for key in marks[0]})
    names = np.array(trials.classes)
    return [headline_rows(rows.assign(predicted=names[x]), list(marks[0]))[0] for x in answers]


@sklearn.config_context(assume_finite=True, skip_parameter_validation=True)
def fit_study(case: Case, seed: int) -> Fitted:
    rng, protocol = np.random.default_rng(seed), replace(case.protocol, validation=0)
    columns = case.study.table(rng)
    signals = [case.study.signals(columns, effect, rng) for effect in case.effects]
    trials = Trials.from_arrays(signals[0], sfreq=1, **columns)
    table, refits = trials.table, []
    for number in range(protocol.permutations):
        permuted = copy.copy(trials)
        permuted.table = table.assign(label=permuted_labels(table, number)[0])
        found = _predictions(permuted, signals, protocol.split(permuted.table, seed))
        refits.append([mean_recall(predictions) for predictions in found])
    folds = protocol.split(table, seed)
    trained_on = {fold.index: fold.labelled for fold in folds}
    return Fitted(table, trained_on, _predictions(trials, signals, folds), np.transpose(refits))


def fitted_studies(name: str, count: int, folder: Path) -> list[Fitted]:
    """Return a case's first ``count`` studies, fitting those that ``folder`` lacks."""
    file = folder / f"{name}-{digest(CASES[name])[:8]}.pickle"
    studies = pickle.loads(file.read_bytes()) if file.is_file() else []
    if len(studies) < count:
        seeds = (derive_seed(name, number) for number in range(len(studies), count))
        studies += [fit_study(CASES[name], seed) for seed in seeds]
        folder.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps(studies))
    return studies[:count]
