"""Fitting one fold into a results folder, in whichever process is handed it."""

from __future__ import annotations

import errno
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bistable_dl._code import Code, codes_in, explain
from bistable_dl.errors import InputError
from bistable_dl.evaluation.exposure import seen_rows
from bistable_dl.evaluation.fitting import run_fold
from bistable_dl.evaluation.protocols.base import Fold
from bistable_dl.results.store import Store
from bistable_dl.training.decoder import Decoder, FittedDecoder
from bistable_dl.trials import Progress, Trials

if TYPE_CHECKING:
    from bistable_dl.studies import Study


@dataclass(frozen=True)
class Failure:
    """Why a fold, or with ``fold=None`` a whole configuration, has no result."""

    fold: int | None
    error: str
    is_mistake: bool = False
    traceback: str = ""

    @classmethod
    def of(cls, error: Exception, fold: int | None = None) -> Failure:
        whole = "".join(traceback.format_exception(error))
        return cls(fold, explain(error), isinstance(error, InputError), whole)


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


@dataclass(frozen=True, kw_only=True)
class FoldWork:
    """All that a worker needs to fit any fold of one configuration."""

    trials: Trials
    study: Study | None
    decoder: Decoder
    always_validate: bool
    seed: int
    store: Store
    config: Mapping[str, Any]
    progress: Progress | None = None
    live: bool = False
    keep_weights: bool = False
    wait: bool = False

    def __getstate__(self) -> dict[str, Any]:
        # A worker that imported a user's subclass by name would get its file as it is by then.
        own = [name for name in ("study", "decoder") if any(codes_in(getattr(self, name)))]
        return vars(self) | {name: Code.of(getattr(self, name)) for name in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({k: v.load() if isinstance(v, Code) else v for k, v in state.items()})

    def __call__(self, fold: Fold) -> Failure | str:
        store = self.store
        with store.locked(str(fold.index), self.wait) as ours:
            if not ours:
                return "busy"
            if store.has(fold.index) and not lacks_weights(store, fold.index, self.keep_weights):
                return "found"
            try:
                fitted: list[FittedDecoder] = []
                result = run_fold(
                    self.trials,
                    self.decoder,
                    fold,
                    self.seed,
                    always_validate=self.always_validate,
                    checkpoints=store.checkpoints(fold.index),
                    progress=self.progress,
                    metrics=store.metrics(fold.index) if self.live else None,
                    study=self.study,
                    keep=fitted.append,
                )
                store.save(result)
                if self.keep_weights:
                    self._keep(fitted[0], fold)
            except Exception as error:
                if is_disk_full(error):
                    raise  # the other folds could not be stored either
                return Failure.of(error, fold.index)
            return "fitted"

    def _keep(self, fitted: FittedDecoder, fold: Fold) -> None:
        from bistable_dl.training.export.saving import save_decoder

        train = self.trials.select(seen_rows(self.decoder, fold))
        save_decoder(self.store.weights(fold.index), fitted, self.study, train, self.config)


def lacks_weights(store: Store, index: int, keep_weights: bool) -> bool:
    return keep_weights and not store.weights(index).is_file()
