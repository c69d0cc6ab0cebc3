"""Running one configuration into its results folder, a fold at a time."""

from __future__ import annotations

import dataclasses
import re
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl._cache.hashing import digest, plain
from bistable_dl._code import blaming, codes_in
from bistable_dl.errors import InputError
from bistable_dl.evaluation import outdated
from bistable_dl.evaluation.description import id_of, keep_code, own_codes, sections_of
from bistable_dl.evaluation.exposure import exposure, exposure_notes
from bistable_dl.evaluation.fold_work import Failure as Failure
from bistable_dl.evaluation.fold_work import FoldWork, lacks_weights
from bistable_dl.evaluation.fold_work import is_disk_full as is_disk_full
from bistable_dl.evaluation.permutation import run_permutations
from bistable_dl.evaluation.protocols.base import Fold, Protocol
from bistable_dl.evaluation.record import describe, trials_identity, with_leaks
from bistable_dl.evaluation.workers import WorkerDiedError, Workers
from bistable_dl.results.run import Run, open_run
from bistable_dl.results.store import Store
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.results.tracking.base import Logger
    from bistable_dl.studies import Study

StageProgress = Callable[[str, int, int], None]
"""Called with a stage ("recordings", "folds", "fit" or "permutations"), done and total."""


@dataclass(frozen=True)
class Outcome:
    """What one attempt at a configuration did."""

    run: Run
    fitted: int = 0
    failures: list[Failure] = field(default_factory=list)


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
    keep_weights: bool = False

    @property
    def study(self) -> Study | None:
        return None if isinstance(self.data, Trials) else self.data

    @property
    def names_code(self) -> bool:
        """Whether the decoder or the protocol runs code that is not ours."""
        return any(codes_in([self.decoder, self.protocol]))

    @cached_property
    def settings(self) -> Mapping[str, Any]:
        if self.config is not None:
            return self.config
        data = {} if isinstance(self.data, Trials) else plain(self.data)
        return {
            "data": {"id": id_of(self.data), **data},
            **sections_of(self.decoder),
            "protocol": {"id": id_of(self.protocol), **plain(self.protocol)},
            "search": {"id": "none"},
            "seed": self.seed,
        }

    @cached_property
    def _ids(self) -> dict[str, str]:
        return {part: str(self.settings[part]["id"]) for part in ("data", "model", "protocol")}

    @cached_property
    def _identity(self) -> dict[str, Any]:
        with blaming(f"data={self._ids['data']}"):
            given = self.data
            data = (
                trials_identity(given) if isinstance(given, Trials) else given.identity(self.cache)
            )
        own = own_codes(model=self.decoder, protocol=self.protocol)
        protocol = [code.identity() for key, code in own.items() if key.startswith("protocol")]
        return {
            **({"code": [code.identity() for code in own.values()]} if own else {}),
            "ids": self._ids,
            "data": data,
            "model": self.decoder.identity(),
            "protocol": [self._ids["protocol"], self.protocol.identity(), *protocol],
        }

    @cached_property
    def store(self) -> Store:
        name = "-".join([*self._ids.values(), digest([self._identity, self.seed])[:10]])
        return Store(self.out / re.sub(r"[^\w.+-]", "_", name))

    def load(self, progress: StageProgress | None = None) -> Trials:
        if isinstance(self.data, Trials):
            return self.data
        with blaming(f"data={self._ids['data']}"):
            return self.data.load(self.cache, progress and partial(progress, "recordings"))

    def check(self, progress: StageProgress | None = None) -> tuple[Trials, list[Fold], list[str]]:
        """Try the decoder and the protocol on the trials. Returns those, the folds and notes."""
        trials = self.load(progress)
        with blaming(f"model={self._ids['model']}"):
            self.decoder.check(trials)
        with blaming(f"protocol={self._ids['protocol']}"):
            return trials, *self.protocol.plan(trials.table, self.seed)

    def review(self, progress: StageProgress | None = None, *, dry_run: bool = False) -> list[str]:
        """Set aside results that were fitted on misread trials; return how this folder's were."""
        if isinstance(self.data, Trials) or self.data.generated:
            return []
        data, inputs = self.settings["data"], self._identity["data"]["inputs"]
        load = partial(self.load, progress)
        return outdated.review(self.store.path, data, inputs, load, dry_run=dry_run)

    def finished_run(self) -> Run | None:
        """Return the run if no fold is left to fit."""
        run = self.store.finished_run()
        folds = range(run.record["n_folds"] if run else 0)
        return None if any(lacks_weights(self.store, n, self.keep_weights) for n in folds) else run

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

    def run(
        self, workers: Workers, progress: StageProgress | None = None, live: bool = False
    ) -> Outcome:
        """Fit the folds that are missing. A fold that fails is recorded, and the rest go on.

        With ``live``, each fit notes its metrics in the results folder as it goes.
        """
        self.review(progress)
        if run := self.finished_run():
            self.wanted(run.record["n_folds"])
            if "leaks" not in run.record:  # an earlier release's
                trials = self.load(progress)
                folds = self.protocol.split(trials.table, self.seed)
                run = with_leaks(run, self.store, trials, folds)
            outcome = Outcome(run)
        else:
            outcome = self._complete(workers, progress, live)
        run_permutations(
            outcome.run,
            lambda: self.decoder.prepare(self.load(progress), self.cache),
            self.decoder,
            self.protocol,
            workers,
            progress and partial(progress, "permutations"),
        )
        return outcome

    def _complete(self, workers: Workers, progress: StageProgress | None, live: bool) -> Outcome:
        workers.preload(self.decoder.libraries())
        trials, folds, notes = self.check(progress)
        wanted = self.wanted(len(folds))
        trials = self.decoder.prepare(trials, self.cache)
        notes += exposure_notes(self.decoder, folds, trials)
        notes = [*outdated.notes(self.store.path), *notes]
        record = {
            "name": self.store.path.name,
            **self._ids,
            "seed": self.seed,
            "reading": outdated.READING,
            "setup_digest": digest(self._identity),
            "protocol_digest": digest(self._identity["protocol"]),
            **describe(trials, folds, notes, self._identity["data"]["inputs"]),
            **exposure(self.decoder, self.data, trials, folds, self.cache),
        }
        if codes := own_codes(data=self.study, model=self.decoder, protocol=self.protocol):
            record["code"] = keep_code(codes, self.store.path / "code")
        protocol = {**self.settings["protocol"], "fold": None}  # the folder holds every fold
        self.store.begin({**self.settings, "protocol": protocol}, record, trials.table)
        done = {n for n in self.store.done() if not lacks_weights(self.store, n, self.keep_weights)}
        missing = [folds[index] for index in wanted if index not in done]
        report = progress or (lambda stage, done, total: None)
        work = FoldWork(
            trials=trials,
            study=self.study,
            decoder=self.decoder,
            always_validate=self.protocol.always_validate,
            seed=self.seed,
            store=self.store,
            config=self.settings,
            progress=partial(report, "fit") if workers.count == 1 else None,
            live=live,
            keep_weights=self.keep_weights,
        )
        try:
            fitted, failures = self._fit(work, missing, workers, report)
        except BaseException:
            with suppress(OSError):
                self.store.assemble()
            raise
        return Outcome(self.store.assemble(), fitted, failures)

    def _fit(
        self, work: FoldWork, folds: list[Fold], workers: Workers, report: StageProgress
    ) -> tuple[int, list[Failure]]:
        if not folds:
            return 0, []
        total, finished, fitted, failures = len(folds), 0, 0, []
        report("folds", 0, total)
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
    keep_weights: bool = False,
    logger: Logger | Sequence[Logger] | None = None,
) -> Run:
    """Evaluate into a results folder below ``out``, skipping the folds that are already there.

    If a fold fails, the others still run, and then ``RuntimeError`` names the cause.

    Parameters
    ----------
    data
        A study, or its trials.
    decoder
        As from ``make_decoder``. A user's code in it is hashed and copied into the folder.
    protocol
        Makes the folds.
    out
        The folder that holds results folders.
    seed
        Seeds the splits and the fits.
    workers
        Local processes that fit folds.
    cache
        Folder for preprocessed trials. Default: ``$BISTABLE_CACHE``, else ``~/.cache/bistable-dl``.
    keep_weights
        Keep each fold's decoder in the folder's ``weights/``, for ``load_decoder``.
    logger
        A logger, such as ``results.WandB()``, or several. They get each fit's metrics as it goes.

    Returns
    -------
    Run
        The results folder, opened.
    """
    from bistable_dl.results.tracking.relay import Tracking

    if not isinstance(decoder, Decoder):
        raise InputError("evaluate takes a Decoder. Wrap your model: make_decoder(MyNet).")
    evaluation = Evaluation(
        data=data,
        decoder=decoder,
        protocol=protocol,
        out=Path(out),
        seed=seed,
        cache=None if cache is None else Path(cache),
        keep_weights=keep_weights,
    )
    loggers = list(logger) if isinstance(logger, Sequence) else [logger] if logger else []
    with Workers(workers) as pool, Tracking(loggers, evaluation.store) as tracking:
        outcome = evaluation.run(pool, live=bool(loggers))
    for message in tracking.messages:
        warnings.warn(message, stacklevel=2)
    if outcome.failures:
        first = outcome.failures[0]
        raise (InputError if first.is_mistake else RuntimeError)(
            f"{len(outcome.failures)} folds failed; the rest are in {evaluation.store.path}. "
            f"Fold {first.fold}: {first.error}"
        )
    return outcome.run
