"""One configuration from start to end: its folds, its saved decoder, its page and its W&B run."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from bistable_dl._cache.atomic import atomic_path, write_text
from bistable_dl._cache.hashing import digest, plain
from bistable_dl.cli.config.composition import Config
from bistable_dl.cli.config.objects import build, build_study
from bistable_dl.cli.console import progress_display
from bistable_dl.errors import InputError
from bistable_dl.evaluation.fitting import fit_all
from bistable_dl.evaluation.runner import Evaluation, Failure, StageProgress
from bistable_dl.evaluation.workers import Workers
from bistable_dl.results.run import Run
from bistable_dl.training.decoder import FitContext

_STAGES = {"recordings": "Preparing recordings", "folds": "Folds", "fit": "This fit"}


@dataclass
class Job:
    """A configuration, the overrides that set it apart in its sweep, and what came of it."""

    config: Config
    label: str = ""
    group: str | None = None
    folder: Path | None = None
    fitted: int = 0
    failures: list[Failure] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)


def export_path(config: Config) -> Path | None:
    """Return the file that ``export=`` names, if it can be one."""
    if config["export"] is None:
        return None
    path = Path(str(config["export"])).expanduser()
    below_a_file = any(parent.is_file() for parent in path.parents)
    if isinstance(config["export"], bool) or path.is_dir() or below_a_file:
        raise InputError(f"export={config['export']} must name a file, such as decoder.bdl.")
    return path


@contextmanager
def stage_bars(label: str = "") -> Iterator[StageProgress]:
    """Show a bar for each stage as it begins."""
    with progress_display() as display:
        tasks = {}
        latest: dict[str, int] = {}

        def report(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                title = f"{_STAGES[stage]} {label if stage == 'folds' else ''}".strip()
                tasks[stage] = display.add_task(title, total=total)
            elif done < latest[stage]:
                display.reset(tasks[stage])
            latest[stage] = done
            display.update(tasks[stage], completed=done, total=total)

        yield report


def run_job(job: Job, evaluation: Evaluation, workers: Workers) -> None:
    """Do what is missing of a configuration, and note in ``job`` how it went."""
    run = None
    try:
        with stage_bars(job.label) as progress:
            job.folder = evaluation.store.path
            outcome = evaluation.run(workers, progress)
            run, job.fitted, job.failures = outcome.run, outcome.fitted, list(outcome.failures)
            # When a sweep's jobs share out the folds, the one that finishes last exports.
            alone = job.group is None and not job.failures
            if (path := export_path(job.config)) and (run.complete or alone):
                _export(job, evaluation, path, progress)
    except Exception as error:
        if os.environ.get("BISTABLE_DEBUG"):
            raise
        job.failures.append(Failure.of(error))
    if run is not None:
        _publish(job, evaluation, run)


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
            )
            prepared = evaluation.decoder.prepare(trials, evaluation.cache)
            fitted = fit_all(prepared, evaluation.decoder, evaluation.protocol, context)
            save_decoder(kept, fitted, build_study(job.config), trials, job.config)
            shutil.rmtree(store.checkpoints("export"), ignore_errors=True)
        with atomic_path(path) as temporary:
            shutil.copyfile(kept, temporary)
    job.messages.append(f"Decoder, fitted on all trials: {path}")


def _publish(job: Job, evaluation: Evaluation, run: Run) -> None:
    """Write the page and mirror the results to W&B. Neither can cost a result."""
    store = evaluation.store
    shares_folds = job.group is not None and evaluation.protocol.fold is not None
    if shares_folds and not run.complete and not job.failures:
        return
    try:
        with store.locked("publish"):
            page = run.path / "report.html"
            if not page.exists() or page.stat().st_mtime <= (run.path / "run.json").stat().st_mtime:
                from bistable_dl.results.report.document import write_run_report

                write_run_report(run)
    except Exception as error:
        job.messages.append(f"The results are stored, but report.html was not written: {error}")
    if (logger := build(job.config, "logger")) is None or not (run.complete or job.failures):
        return
    with suppress(OSError), store.locked("publish"):
        # A sweep agent waits for its metric even when the results were there already.
        mark = run.path / ".locks" / f"logged-{digest(plain(logger))[:10]}"
        if mark.exists() and "WANDB_SWEEP_ID" not in os.environ:
            return
        warning = logger.log(run, evaluation.out, job.group, 1 if job.failures else 0, job.label)
        if warning:
            job.messages.append(warning)
        elif run.complete:
            write_text(mark, "")
