"""Running one configuration into its results folder, a fold at a time."""

from __future__ import annotations

import dataclasses
import errno
import re
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl._cache.hashing import digest, plain
from bistable_dl.errors import InputError
from bistable_dl.evaluation.fitting import run_fold
from bistable_dl.evaluation.protocols.base import Fold, Protocol
from bistable_dl.evaluation.record import describe, trials_identity
from bistable_dl.evaluation.workers import WorkerDiedError, Workers
from bistable_dl.results.run import Run, open_run
from bistable_dl.results.store import Store
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Progress, Trials

if TYPE_CHECKING:
    from bistable_dl.studies import Study

StageProgress = Callable[[str, int, int], None]
"""Called with a stage ("recordings", "folds" or "fit"), done and total."""


@dataclass(frozen=True)
class Failure:
    """Why a fold, or with ``fold=None`` a whole configuration, has no result."""

    fold: int | None
    error: str
    is_mistake: bool = False
    traceback: str = ""

    @classmethod
    def of(cls, error: Exception, fold: int | None = None) -> Failure:
        mistake = isinstance(error, InputError)
        text = str(error) if mistake else f"{type(error).__name__}: {error}"
        return cls(fold, text, mistake, "".join(traceback.format_exception(error)))


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


@dataclass(frozen=True)
class _FoldWork:
    """All that a worker needs to fit any fold of one configuration."""

    trials: Trials
    decoder: Decoder
    always_validate: bool
    seed: int
    store: Store
    progress: Progress | None
    wait: bool = False

    def __call__(self, fold: Fold) -> Failure | str:
        with self.store.locked(str(fold.index), self.wait) as ours:
            if not ours:
                return "busy"
            if self.store.has(fold.index):
                return "found"
            try:
                result = run_fold(
                    self.trials,
                    self.decoder,
                    fold,
                    self.seed,
                    always_validate=self.always_validate,
                    checkpoints=self.store.checkpoints(fold.index),
                    progress=self.progress,
                )
                self.store.save(result)
            except Exception as error:
                if is_disk_full(error):
                    raise  # the other folds could not be stored either
                return Failure.of(error, fold.index)
            return "fitted"


@dataclass(frozen=True)
class Outcome:
    """What one attempt at a configuration did."""

    run: Run
    fitted: int = 0
    failures: list[Failure] = field(default_factory=list)


def _id(part: object) -> str:
    words = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])"
    return re.sub(words, "_", type(part).__name__).lower()


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """One configuration. ``config`` is stored beside the results, and its ids name the folder."""

    data: Study | Trials
    decoder: Decoder
    protocol: Protocol
    out: Path
    seed: int = 0
    cache: Path | None = None
    config: Mapping[str, Any] | None = None

    @cached_property
    def settings(self) -> Mapping[str, Any]:
        if self.config is not None:
            return self.config
        data = {} if isinstance(self.data, Trials) else plain(self.data)
        model = plain(self.decoder)
        return {
            "data": {"id": _id(self.data), **data},
            "optimizer": model.pop("optimizer", None) or {"id": "none"},
            "trainer": model.pop("trainer", None) or {},
            "model": {"id": _id(self.decoder), **model},
            "protocol": {"id": _id(self.protocol), **plain(self.protocol)},
            "search": {"id": "none"},
            "seed": self.seed,
        }

    @cached_property
    def _ids(self) -> dict[str, str]:
        return {part: str(self.settings[part]["id"]) for part in ("data", "model", "protocol")}

    @cached_property
    def _identity(self) -> dict[str, Any]:
        data = self.data
        return {
            "ids": self._ids,
            "data": trials_identity(data)
            if isinstance(data, Trials)
            else data.identity(self.cache),
            "model": self.decoder.identity(),
            "protocol": [self._ids["protocol"], self.protocol.identity()],
        }

    @cached_property
    def store(self) -> Store:
        name = "-".join([*self._ids.values(), digest([self._identity, self.seed])[:10]])
        return Store(self.out / re.sub(r"[^\w.+-]", "_", name))

    def load(self, progress: StageProgress | None = None) -> Trials:
        if isinstance(self.data, Trials):
            return self.data
        return self.data.load(self.cache, progress and partial(progress, "recordings"))

    def wanted(self, n_folds: int) -> list[int]:
        """Return the folds that this configuration asks for."""
        if self.protocol.fold is None:
            return list(range(n_folds))
        if self.protocol.fold >= n_folds:
            raise InputError(
                f"protocol.fold={self.protocol.fold}, but there are {n_folds} folds: "
                f"choose from 0 to {n_folds - 1}."
            )
        return [self.protocol.fold]

    def count_folds(self, progress: StageProgress | None = None) -> int:
        """Count the folds, without reading the trials if the folder already says."""
        with suppress(InputError):
            return int(open_run(self.store.path).record["n_folds"])
        return len(self.protocol.split(self.load(progress).table, self.seed))

    def run(self, workers: Workers, progress: StageProgress | None = None) -> Outcome:
        """Fit the folds that are missing. A fold that fails is recorded, and the rest go on."""
        if run := self.store.finished_run():
            self.wanted(run.record["n_folds"])
            return Outcome(run)
        trials = self.load(progress)
        self.decoder.check(trials)
        folds, notes = self.protocol.plan(trials.table, self.seed)
        wanted = self.wanted(len(folds))
        trials = self.decoder.prepare(trials, self.cache)
        record = {
            "name": self.store.path.name,
            **self._ids,
            "seed": self.seed,
            "setup_digest": digest(self._identity),
            "protocol_digest": digest(self._identity["protocol"]),
            **describe(trials, folds, notes, self._identity["data"]["inputs"]),
        }
        protocol = {**self.settings["protocol"], "fold": None}  # the folder holds every fold
        self.store.begin({**self.settings, "protocol": protocol}, record, trials.table)
        done = self.store.done()
        missing = [folds[index] for index in wanted if index not in done]
        try:
            fitted, failures = self._fit(trials, missing, workers, progress)
        except BaseException:
            with suppress(OSError):
                self.store.assemble()
            raise
        return Outcome(self.store.assemble(), fitted, failures)

    def _fit(
        self, trials: Trials, folds: list[Fold], workers: Workers, progress: StageProgress | None
    ) -> tuple[int, list[Failure]]:
        if not folds:
            return 0, []
        report = progress or (lambda stage, done, total: None)
        total, finished, fitted, failures = len(folds), 0, 0, []
        report("folds", 0, total)
        work = _FoldWork(
            trials,
            self.decoder,
            self.protocol.always_validate,
            self.seed,
            self.store,
            partial(report, "fit") if workers.count == 1 else None,
        )
        next_tables = 0.0
        # Folds that another process is fitting are passed over at first, then waited for.
        for wait in (False, True):
            busy = []
            for fold, status in workers.map(dataclasses.replace(work, wait=wait), folds):
                if status == "busy":
                    busy.append(fold)
                    continue
                if isinstance(status, WorkerDiedError):
                    status = Failure(fold.index, str(status))
                if isinstance(status, Failure):
                    self.store.save_failure(fold.index, status.error, status.traceback)
                    failures.append(status)
                fitted += status == "fitted"
                finished += 1
                report("folds", finished, total)
                if finished < total and (start := time.monotonic()) >= next_tables:
                    self.store.assemble()
                    next_tables = start + 50 * (time.monotonic() - start)  # 2 % of the time
            folds = busy
        return fitted, sorted(failures, key=lambda failure: failure.fold or 0)


def evaluate(
    data: Study | Trials,
    decoder: Decoder,
    protocol: Protocol,
    out: Path | str,
    *,
    seed: int = 0,
    workers: int = 1,
    cache: Path | str | None = None,
) -> Run:
    """Evaluate into a results folder below ``out``, skipping the folds that are already there.

    If a fold fails, the others still run, and then ``RuntimeError`` names the cause.
    """
    evaluation = Evaluation(
        data=data,
        decoder=decoder,
        protocol=protocol,
        out=Path(out),
        seed=seed,
        cache=None if cache is None else Path(cache),
    )
    with Workers(workers) as pool:
        outcome = evaluation.run(pool)
    if outcome.failures:
        first = outcome.failures[0]
        raise (InputError if first.is_mistake else RuntimeError)(
            f"{len(outcome.failures)} folds failed; the rest are in {evaluation.store.path}. "
            f"Fold {first.fold}: {first.error}"
        )
    return outcome.run
