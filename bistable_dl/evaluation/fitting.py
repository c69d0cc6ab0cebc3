"""Fitting and testing one fold. The decoder is handed its training part and nothing else."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.hashing import derive_seed, plain
from bistable_dl.errors import InputError
from bistable_dl.evaluation.protocols.base import Fold, Protocol
from bistable_dl.evaluation.protocols.rows import joined
from bistable_dl.results.run import FoldResult, prediction_table
from bistable_dl.results.scores import score_arrays
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.trials import Progress, Trials


def fit_fold(
    trials: Trials,
    decoder: Decoder,
    fold: Fold,
    seed: int = 0,
    *,
    always_validate: bool = False,
    checkpoints: Path | None = None,
    progress: Progress | None = None,
) -> FittedDecoder:
    """Fit on a fold's training part, seeded from ``(seed, fold.index)``."""
    context = FitContext(
        seed=derive_seed(seed, fold.index), checkpoints=checkpoints, progress=progress
    )
    if not _holds_out(decoder, fold, always_validate):
        return decoder.fit(trials.select(joined([fold.train, fold.validation])), None, context)
    validation = trials.select(fold.validation) if decoder.needs_validation else None
    return decoder.fit(trials.select(fold.train), validation, context)


def _holds_out(decoder: Decoder, fold: Fold, always_validate: bool) -> bool:
    return len(fold.validation) > 0 and (decoder.needs_validation or always_validate)


def checked_probabilities(fitted: FittedDecoder, trials: Trials) -> NDArray[np.float64]:
    """Predict, refusing output that would be scored as if it meant something."""
    probabilities = np.asarray(fitted.predict_proba(trials), dtype=float)
    if probabilities.shape != (len(trials), len(trials.classes)):
        raise RuntimeError(
            f"the decoder returned shape {probabilities.shape} for {len(trials)} trials of "
            f"{len(trials.classes)} classes"
        )
    if not np.isfinite(probabilities).all():
        raise InputError("The decoder's output is not finite; training probably diverged.")
    return probabilities


def held_out_score(
    fitted: FittedDecoder, trials: Trials, metric: str = "balanced_accuracy"
) -> float:
    """Score a fit on trials that it did not train on; by accuracy if a class is absent."""
    scores = score_arrays(trials.y, checked_probabilities(fitted, trials))
    return scores["accuracy"] if np.isnan(scores[metric]) else scores[metric]


def predict_fold(trials: Trials, fitted: FittedDecoder, fold: Fold) -> pd.DataFrame:
    """Return the fold's rows of ``predictions.csv``."""
    test = trials.select(fold.test)
    marks = pd.DataFrame({"fold": fold.index, **fold.tags}, index=range(len(test)))
    return prediction_table(test.table, test.classes, checked_probabilities(fitted, test), marks)


def run_fold(
    trials: Trials,
    decoder: Decoder,
    fold: Fold,
    seed: int,
    *,
    always_validate: bool = False,
    checkpoints: Path | None = None,
    progress: Progress | None = None,
) -> FoldResult:
    """Fit and test one fold, and return all that is stored of it."""
    start = time.perf_counter()
    fitted = fit_fold(
        trials,
        decoder,
        fold,
        seed,
        always_validate=always_validate,
        checkpoints=checkpoints,
        progress=progress,
    )
    seconds = time.perf_counter() - start
    held = len(fold.validation) if _holds_out(decoder, fold, always_validate) else 0
    validation_score = fitted.details.get("search", {}).get("score")
    if held:
        validation_score = held_out_score(fitted, trials.select(fold.validation))
    test = trials.select(fold.test)
    return FoldResult(
        index=fold.index,
        tags=fold.tags,
        trials=test.table["trial"].tolist(),
        probabilities=checked_probabilities(fitted, test).tolist(),
        n_train=len(fold.train) + len(fold.validation) - held,
        n_validation=held,
        fit_seconds=round(seconds, 4),
        validation_score=validation_score,
        details=plain(fitted.details),
        history=plain(fitted.history),
    )


def fit_all(
    trials: Trials, decoder: Decoder, protocol: Protocol, context: FitContext
) -> FittedDecoder:
    """Fit on every trial, for export. Validation trials are held out only if needed."""
    rows = np.arange(len(trials))
    held = protocol.validation_rows(trials.table, rows, context.seed)
    fold = Fold(-1, np.setdiff1d(rows, held), held, rows[:0])
    return fit_fold(
        trials,
        decoder,
        fold,
        context.seed,
        checkpoints=context.checkpoints,
        progress=context.progress,
    )


def cross_validate(
    trials: Trials,
    decoder: Decoder,
    protocol: Protocol,
    seed: int = 0,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Fit every fold in this process and return the predictions. Nothing is stored."""
    decoder.check(trials)
    trials = decoder.prepare(trials)
    folds = protocol.split(trials.table, seed)
    parts = []
    for fold in folds:
        fitted = fit_fold(trials, decoder, fold, seed, always_validate=protocol.always_validate)
        parts.append(predict_fold(trials, fitted, fold))
        if progress:
            progress(len(parts), len(folds))
    return pd.concat(parts, ignore_index=True)
