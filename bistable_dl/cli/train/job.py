"""One configuration from start to end: its folds, its saved decoder, its page and its loggers."""

from __future__ import annotations

import os
import shutil
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from bistable_dl._cache.atomic import atomic_path
from bistable_dl._code import pinned
from bistable_dl.cli.config.composition import Config
from bistable_dl.cli.config.objects import build_evaluation, build_loggers
from bistable_dl.cli.console import console, say
from bistable_dl.cli.train.progress import stage_bars
from bistable_dl.errors import InputError
from bistable_dl.evaluation.exposure import adaptation_of
from bistable_dl.evaluation.fitting import fit_all
from bistable_dl.evaluation.runner import Evaluation, Failure, StageProgress
from bistable_dl.evaluation.workers import Workers
from bistable_dl.results.run import Run
from bistable_dl.results.tracking.relay import Tracking
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.gpus import unseen_gpu


@dataclass
class Job:
    """A configuration, the overrides that set it apart in its sweep, and what came of it.

    ``configurations`` counts those of the whole command. ``code`` is the user's source as the
    command first read it, so that an edit while the job waits changes nothing.
    """

    config: Config
    label: str = ""
    group: str | None = None
    configurations: int = 1
    code: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    fitted: int = 0
    failures: list[Failure] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)

    def to_plain(self) -> dict[str, Any]:
        """Return the arguments that make this job again in another process."""
        names = ("config", "label", "group", "configurations", "code")
        return {name: getattr(self, name) for name in names}

    def evaluation(self) -> Evaluation:
        with pinned(self.code):
            return build_evaluation(self.config)


def export_path(config: Config) -> Path | None:
    """Return the file that ``export=`` names, if it can be one."""
    if config["export"] is None:
        return None
    path = Path(str(config["export"])).expanduser()
    below_a_file = any(parent.is_file() for parent in path.parents)
    if isinstance(config["export"], bool) or path.is_dir() or below_a_file:
        raise InputError(f"export={config['export']} must name a file, such as decoder.bdl.")
    return path


def run_job(job: Job, evaluation: Evaluation, workers: Workers) -> None:
    """Do what is missing of a configuration, and note in ``job`` how it went."""
    run = tracking = None
    try:
        if warning := unseen_gpu(evaluation.decoder):
            say(f"Warning: {warning}", "bold yellow")
        store = evaluation.store
        job.folder = store.path
        with pinned(job.code):
            loggers = build_loggers(job.config)
        tracking = Tracking(
            loggers, store, group=job.group, label=job.label, configurations=job.configurations
        )
        with tracking, stage_bars(job.label, store.path / "metrics") as progress:
            outcome = evaluation.run(workers, progress, live=bool(loggers) or console.is_terminal)
            run, job.fitted, job.failures = outcome.run, outcome.fitted, list(outcome.failures)
            tracking.failed = bool(job.failures)
            # When a sweep's jobs share out the folds, the one that finishes last exports.
            alone = job.group is None and not job.failures
            if (path := export_path(job.config)) and (run.complete or alone):
                _export(job, evaluation, path, progress)
    except Exception as error:
        if os.environ.get("BISTABLE_DEBUG"):
            raise
        job.failures.append(Failure.of(error))
    job.messages += tracking.messages if tracking else []
    if run is not None:
        _write_page(job, evaluation, run)


def _export(job: Job, evaluation: Evaluation, path: Path, progress: StageProgress) -> None:
    from bistable_dl.training.export.saving import save_decoder

    store = evaluation.store
    kept = store.path / "decoder.bdl"
    with store.locked("export"):
        if not kept.is_file():
            trials = evaluation.load(progress)
            context = FitContext(
                seed=evaluation.seed,
                checkpoints=store.checkpoints("export"),
                progress=partial(progress, "fit"),
                study=evaluation.study,
            )
            prepared = evaluation.decoder.prepare(trials, evaluation.cache)
            fitted = fit_all(prepared, evaluation.decoder, evaluation.protocol, context)
            save_decoder(kept, fitted, evaluation.study, trials, job.config)
            shutil.rmtree(store.checkpoints("export"), ignore_errors=True)
        with atomic_path(path) as temporary:
            shutil.copyfile(kept, temporary)
    job.messages.append(f"Decoder, fitted on all trials: {path}")
    if (adapt := adaptation_of(evaluation.decoder)) and adapt.sees != "nothing":
        job.messages.append("It has no new subject yet, so it is saved before adaptation.")


def _write_page(job: Job, evaluation: Evaluation, run: Run) -> None:
    """Write ``report.html``. This cannot cost a result."""
    store = evaluation.store
    shares_folds = job.group is not None and evaluation.protocol.fold is not None
    if shares_folds and not run.complete and not job.failures:
        return
    try:
        with store.locked("publish"):
            page = run.path / "report.html"
            changed = max(file.stat().st_mtime for file in run.path.glob("*.json"))
            if not page.exists() or page.stat().st_mtime <= changed:
                from bistable_dl.results.report.document import write_run_report

                write_run_report(run)
    except Exception as error:
        job.messages.append(f"The results are stored, but report.html was not written: {error}")
