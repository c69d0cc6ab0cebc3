"""Fitting and testing one fold. The decoder gets its training part, and what ``adapt`` asks for."""

import dataclasses
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.hashing import derive_seed, plain
from bistable_dl.errors import InputError
from bistable_dl.evaluation.adapting import adapted, shared_fit, target_trials
from bistable_dl.evaluation.exposure import adaptation_of, exposure, trained_rows
from bistable_dl.evaluation.protocols.base import Fold, Protocol
from bistable_dl.evaluation.protocols.rows import joined
from bistable_dl.results.run import FoldResult, prediction_table
from bistable_dl.results.scores import score_arrays
from bistable_dl.training.adaptation.settings import DuringTraining
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.trials import Progress, Trials


def fit_fold(
    trials: Trials,
    decoder: Decoder,
    fold: Fold,
    seed: int = 0,
    *,
    always_validate: bool = False,
    shared: Path | None = None,
    **circumstances: Any,
) -> FittedDecoder:
    """Fit on a fold's training part, seeded from ``seed`` and the fold, and adapt as asked.

    Folds with one ``base`` keep their common fit below ``shared``, a folder of this evaluation's
    own. ``circumstances`` are fields of ``FitContext``.
    """
    context = _context(fold, seed, circumstances)
    base = _trained(trials, decoder, fold, context, always_validate, shared)
    return adapted(trials, decoder, fold, base, context)


def _context(fold: Fold, seed: int, circumstances: Mapping[str, Any]) -> FitContext:
    number = fold.index if fold.base is None else fold.base
    return FitContext(seed=derive_seed(seed, number), **circumstances)


def _trained(
    trials: Trials,
    decoder: Decoder,
    fold: Fold,
    context: FitContext,
    always_validate: bool,
    shared: Path | None,
) -> FittedDecoder:
    adapt, rows, validation = adaptation_of(decoder), trained_rows(decoder, fold), None
    if isinstance(adapt, DuringTraining) and context.target is None:
        context = dataclasses.replace(context, target=target_trials(trials, decoder, fold))
    if not _holds_out(decoder, fold, always_validate):
        rows = joined([rows, fold.validation])
    elif decoder.needs_validation:
        validation = trials.select(fold.validation)

    def fit(checkpoints: Path | None) -> FittedDecoder:
        own = dataclasses.replace(context, checkpoints=checkpoints)
        return decoder.fit(trials.select(rows), validation, own)

    if shared is None or fold.base is None or adapt is None or context.target is not None:
        return fit(context.checkpoints)
    return shared_fit(decoder, shared / f"base-{fold.base}", fit)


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
    keep: Callable[[FittedDecoder], None] | None = None,
    **circumstances: Any,
) -> FoldResult:
    """Fit and test one fold, and return all that is stored of it.

    ``keep`` is handed the fitted decoder. ``circumstances`` are fields of ``FitContext``, and the
    folds' ``checkpoints`` must lie side by side.
    """
    context = _context(fold, seed, circumstances)
    shared = context.checkpoints and context.checkpoints.parent
    decoder.warm_up()
    start = time.perf_counter()
    base = _trained(trials, decoder, fold, context, always_validate, shared)
    fitted = adapted(trials, decoder, fold, base, context)
    seconds = time.perf_counter() - start
    held = len(fold.validation) if _holds_out(decoder, fold, always_validate) else 0
    validation_score = fitted.details.get("search", {}).get("score")
    if held:
        validation_score = held_out_score(base, trials.select(fold.validation))
    test = trials.select(fold.test)
    probabilities = checked_probabilities(fitted, test)
    if keep:
        keep(fitted)
    return FoldResult(
        index=fold.index,
        tags=fold.tags,
        trials=test.table["trial"].tolist(),
        probabilities=probabilities.tolist(),
        n_train=len(trained_rows(decoder, fold)) + len(fold.validation) - held,
        n_validation=held,
        fit_seconds=round(seconds, 4),
        validation_score=validation_score,
        details=plain(fitted.details | fitted.trial_details(test)),
        history=plain(fitted.history),
    )


def fit_all(
    trials: Trials, decoder: Decoder, protocol: Protocol, context: FitContext
) -> FittedDecoder:
    """Fit on every trial, for export. Validation trials are held out only if needed."""
    rows = np.arange(len(trials))
    held = protocol.validation_rows(trials.table, rows, context.seed)
    fold = Fold(-1, np.setdiff1d(rows, held), held, rows[:0])
    return fit_fold(trials, decoder, fold, **vars(context))


def cross_validate(
    trials: Trials,
    decoder: Decoder,
    protocol: Protocol,
    seed: int = 0,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Fit every fold in this process and return the predictions. Nothing is stored.

    Parameters
    ----------
    trials
        The labelled trials of all subjects.
    decoder
        What to fit, such as ``make_decoder("eegnet_fast")``.
    protocol
        How to split the trials into folds.
    seed
        Decides the folds and each fit.
    progress
        Called with the folds that are done, and their total.

    Returns
    -------
    pandas.DataFrame
        A row for each test trial of each fold, with the columns of ``predictions.csv``.
    """
    decoder.check(trials)
    folds = protocol.split(trials.table, seed)
    exposure(decoder, trials, trials, folds)
    trials, validate, parts = decoder.prepare(trials), protocol.always_validate, []
    with tempfile.TemporaryDirectory() as name:
        for fold in folds:
            fitted = fit_fold(
                trials, decoder, fold, seed, always_validate=validate, shared=Path(name)
            )
            parts.append(predict_fold(trials, fitted, fold))
            if progress:
                progress(len(parts), len(folds))
    return pd.concat(parts, ignore_index=True)
