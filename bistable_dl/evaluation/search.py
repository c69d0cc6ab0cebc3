"""Nested search. It is a decoder itself, so it is never handed a test trial."""

from __future__ import annotations

import dataclasses
import itertools
import json
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.hashing import derive_seed, plain
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.evaluation.fitting import fit_fold, held_out_score
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.evaluation.protocols.base import Fold
from bistable_dl.evaluation.search_space import Dimension, dimensions
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.training.gpus import is_out_of_memory
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    import optuna

Candidate = dict[str, Any]
"""``values`` (key -> value), ``scores`` (one an inner fold), ``score``, ``state``, ``error``."""

_LEFT_OUT = (
    "Some candidates of the search ran out of GPU memory and were left out, so a larger GPU may "
    "choose otherwise. search.csv names them."
)


@dataclass(frozen=True, kw_only=True)
class Search(ABC):
    """Settings of a search. Fields are the ``search.`` keys.

    Parameters
    ----------
    space
        Config keys, dotted or nested, each with a list of values or with ``low``, ``high`` and
        optionally ``log`` and ``integer``. ``None`` is the model's own space.
    folds
        The number of inner folds that score each candidate.
    metric
        ``balanced_accuracy``, ``accuracy`` or ``roc_auc``.
    prune
        Whether to abandon a candidate whose inner folds so far are below the median.
    """

    space: Mapping[str, Any] | None = None
    folds: int = 3
    metric: str = "balanced_accuracy"
    prune: bool = True

    def __post_init__(self) -> None:
        check_number("search.folds", self.folds, at_least=2, integer=True)
        check_choice("search.metric", self.metric, ("balanced_accuracy", "accuracy", "roc_auc"))
        check_choice("search.prune", self.prune, (True, False))
        if not isinstance(self.space, Mapping | None):
            raise InputError("search.space must be a mapping, such as {model:{dropout:[0.2,0.5]}}.")

    @abstractmethod
    def budget(self, space: Sequence[Dimension]) -> int:
        """Return the number of candidates."""

    @abstractmethod
    def propose(self, space: Sequence[Dimension], tried: list[Candidate], seed: int) -> Candidate:
        """Return the next values. They depend only on the arguments, so a resumed search agrees."""

    def around(self, decoder: Decoder, default_space: Mapping[str, Any] | None = None) -> Decoder:
        """Return a decoder that searches on its training trials, then fits the best values.

        ``default_space`` serves when ``space`` is unset, less the keys that ``decoder`` lacks.
        """
        space = list(dimensions(self.space or default_space or {}))
        if not self.space:
            optimizer = getattr(decoder, "optimizer", None)
            space = [
                d for d in space if d.key[:6] == "model." or hasattr(optimizer, d.key.split(".")[1])
            ]
        if not space:
            raise InputError("There is nothing to search: set search.space.")
        for dimension in space:
            for value in dimension.grid(2):
                decoder.with_settings({dimension.key: value})
        return SearchedDecoder(decoder=decoder, search=self, space=tuple(space))


@dataclass(frozen=True, kw_only=True)
class GridSearch(Search):
    """Try every combination. ``around(decoder)`` gives the decoder that searches.

    Parameters
    ----------
    points
        The number of values taken from a range.
    prune
        Whether to abandon a candidate whose inner folds so far are below the median.
    """

    points: int = 3
    prune: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("search.points", self.points, at_least=2, integer=True)

    def budget(self, space: Sequence[Dimension]) -> int:
        return int(np.prod([len(dimension.grid(self.points)) for dimension in space]))

    def propose(self, space: Sequence[Dimension], tried: list[Candidate], seed: int) -> Candidate:
        grid = itertools.product(*(dimension.grid(self.points) for dimension in space))
        values = next(itertools.islice(grid, len(tried), None))
        return {dimension.key: value for dimension, value in zip(space, values, strict=True)}


@dataclass(frozen=True, kw_only=True)
class OptunaSearch(Search):
    """Try candidates from Optuna's TPE sampler. ``around(decoder)`` gives the decoder that does.

    Parameters
    ----------
    trials
        The number of candidates.
    """

    trials: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("search.trials", self.trials, at_least=1, integer=True)

    def budget(self, space: Sequence[Dimension]) -> int:
        return self.trials

    def propose(self, space: Sequence[Dimension], tried: list[Candidate], seed: int) -> Candidate:
        import optuna

        sampler = optuna.samplers.TPESampler(
            seed=derive_seed(seed, len(tried)), n_startup_trials=max(3, min(10, self.trials // 3))
        )
        drawn = _study(space, tried, sampler).ask(_distributions(space)).params
        return {d.key: d.choices[drawn[d.key]] if d.choices else drawn[d.key] for d in space}


def _distributions(space: Sequence[Dimension]) -> dict[str, Any]:
    from optuna import distributions as kinds

    def distribution(d: Dimension) -> Any:
        if d.choices:  # by position, since Optuna's choices cannot be lists
            return kinds.CategoricalDistribution(range(len(d.choices)))
        if d.integer:
            return kinds.IntDistribution(int(d.low), int(d.high), log=d.log)
        return kinds.FloatDistribution(d.low, d.high, log=d.log)

    return {dimension.key: distribution(dimension) for dimension in space}


def _running_means(scores: list[float]) -> dict[int, float]:
    return {step: float(np.mean(scores[: step + 1])) for step in range(len(scores))}


def _study(
    space: Sequence[Dimension], tried: list[Candidate], sampler: Any = None
) -> optuna.study.Study:
    """Rebuild an Optuna study from the stored candidates."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    pruner = optuna.pruners.MedianPruner(n_startup_trials=3)
    study = optuna.create_study(direction="maximize", sampler=sampler, pruner=pruner)
    states = {
        "complete": optuna.trial.TrialState.COMPLETE,
        "pruned": optuna.trial.TrialState.PRUNED,
    }
    for candidate in (c for c in tried if c["state"] in states):
        values = candidate["values"]
        params = {
            d.key: plain(d.choices).index(values[d.key]) if d.choices else values[d.key]
            for d in space
        }
        trial = optuna.trial.create_trial(
            state=states[candidate["state"]],
            value=candidate["score"],
            params=params,
            distributions=_distributions(space),
            intermediate_values=_running_means(candidate["scores"]),
        )
        study.add_trial(trial)
    return study


def _lags(scores: list[float], tried: list[Candidate]) -> bool:
    """Whether the inner folds so far are below the median of finished candidates."""
    trial = _study((), tried).ask()
    for step, mean in _running_means(scores).items():
        trial.report(mean, step)
    return bool(trial.should_prune())


@dataclass(frozen=True, kw_only=True)
class SearchedDecoder(Decoder):
    """A decoder whose settings are chosen on inner folds of its training trials."""

    decoder: Decoder
    search: Search
    space: tuple[Dimension, ...]

    def check(self, trials: Trials) -> None:
        self.decoder.check(trials)

    def libraries(self) -> tuple[str, ...]:
        return self.decoder.libraries()

    def warm_up(self) -> None:
        self.decoder.warm_up()

    def prepare(self, trials: Trials, cache: Path | None = None) -> Trials:
        return self.decoder.prepare(trials, cache)

    def identity(self) -> dict[str, Any]:
        search = {**plain(self.search), "space": plain(self.space)}
        return {"decoder": self.decoder.identity(), "search": search}

    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedDecoder:
        context = context or FitContext()
        tried = self._try_all(train, context)
        finished = [n for n, candidate in enumerate(tried) if candidate["state"] == "complete"]
        if not finished:
            raise InputError(
                f"Every candidate of the search failed. The last: {tried[-1]['error']}"
            )
        best = max(finished, key=lambda number: tried[number]["score"])
        fitted = fit_fold(
            train,
            self.decoder.with_settings(tried[best]["values"]),
            _fold(train, -1, splits.NO_ROWS, context.seed),
            context.seed,
            checkpoints=context.checkpoints and context.checkpoints / "final",
            metrics=context.metrics,
            target=context.target,
            study=context.study,
        )
        fitted.details["search"] = {
            "chosen": tried[best]["values"],
            "score": tried[best]["score"],
            "candidate": best,
            "candidates": tried,
        }
        if any("out of memory" in candidate.get("error", "") for candidate in tried):
            fitted.details["warnings"] = [*fitted.details.get("warnings", ()), _LEFT_OUT]
        return fitted

    def _try_all(self, train: Trials, context: FitContext) -> list[Candidate]:
        rng = np.random.default_rng(derive_seed(context.seed, "inner"))
        tests = splits.inner_folds(train.table, self.search.folds, rng)
        folds = [_fold(train, index, test, context.seed) for index, test in enumerate(tests)]
        folds = [f for f in folds if set(train.y[f.train]) == set(train.y)]
        if not folds:
            raise InputError(
                "The search needs inner folds with every class to train on, and these "
                f"{len(train)} training trials give none. Use search=none."
            )
        file = context.checkpoints and context.checkpoints / "study.json"
        tried: list[Candidate] = []
        if file:
            with suppress(FileNotFoundError, ValueError):
                tried = json.loads(file.read_bytes())
        budget = self.search.budget(self.space)
        while len(tried) < budget:
            values = plain(self.search.propose(self.space, tried, context.seed))
            earlier = [candidate for candidate in tried if candidate["values"] == values]
            folder = context.checkpoints and context.checkpoints / f"candidate-{len(tried)}"
            own = dataclasses.replace(context, checkpoints=folder)
            tried.append(earlier[0] if earlier else self._try(values, train, folds, tried, own))
            # If all fail the cause is hardly the values, so a later attempt starts afresh.
            if file and any(candidate["state"] != "failed" for candidate in tried):
                write_text(file, json.dumps(tried))
            if folder:
                shutil.rmtree(folder, ignore_errors=True)
            if context.progress:
                context.progress(len(tried), budget)
        return tried

    def _try(
        self,
        values: dict[str, Any],
        train: Trials,
        folds: list[Fold],
        tried: list[Candidate],
        context: FitContext,
    ) -> Candidate:
        scores: list[float] = []
        state = "complete"
        try:
            decoder = self.decoder.with_settings(values)
            decoder.check(train)
            train = decoder.prepare(train)
            for fold in folds:
                folder = context.checkpoints and context.checkpoints / str(fold.index)
                fitted = fit_fold(
                    train, decoder, fold, context.seed, checkpoints=folder, study=context.study
                )
                scores.append(held_out_score(fitted, train.select(fold.test), self.search.metric))
                if self.search.prune and len(scores) < len(folds) and _lags(scores, tried):
                    state = "pruned"
                    break
        except (InputError, np.linalg.LinAlgError, FloatingPointError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not is_out_of_memory(error):
                raise
            failed = {"state": "failed", "score": None, "error": str(error)}
            return {"values": values, "scores": scores, **failed}
        return {"values": values, "scores": scores, "state": state, "score": float(np.mean(scores))}


def _fold(trials: Trials, index: int, test: splits.Rows, seed: int) -> Fold:
    """Train on all but ``test``, with a fifth set aside for decoders that validate."""
    rows = splits.without(np.arange(len(trials)), test)
    held = splits.validation_rows(trials.table, rows, 0.2, derive_seed(seed, index, "held"))
    return Fold(index, splits.without(rows, held), held, test)
