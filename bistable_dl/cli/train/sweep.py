"""The course of a ``train`` command: check every job, run them, and sum up."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.hashing import digest
from bistable_dl.cli.config.composition import Composer, Sweep
from bistable_dl.cli.config.objects import build_outputs, folder, load_trials
from bistable_dl.cli.console import say
from bistable_dl.cli.train import summary
from bistable_dl.cli.train.agent import conclude_trial
from bistable_dl.cli.train.job import Job, export_path, run_job
from bistable_dl.cli.train.launch import launch, needs_reading, uses_launcher
from bistable_dl.cli.train.progress import stage_bars
from bistable_dl.cli.train.trying import debug, try_own_code
from bistable_dl.errors import InputError, listing
from bistable_dl.evaluation.runner import Evaluation, Failure
from bistable_dl.evaluation.workers import Workers
from bistable_dl.training.presets.sections import PARTS

Checked = list[tuple[Job, Evaluation]]


def run_sweep(composer: Composer, sweep: Sweep, jobs: list[Job]) -> int:
    """Run the jobs here or through a launcher, and return the exit status."""
    debugging = any(map(_is_debug, jobs))
    if debugging and not all(map(_is_debug, jobs)):
        raise InputError("debug=none cannot be swept with the others; run a command for each.")
    launching = uses_launcher(composer.hydra_settings(sweep.jobs[0])) and not debugging
    checked = _check(jobs, launching)
    here = not (launching or debugging or jobs[0].config["dry_run"])
    with Workers(max((job.config["workers"] for job, _ in checked), default=1)) as workers:
        if here and workers.count > 1:  # the workers import while the checks run
            unfinished = [pair[1] for pair in checked if not _is_finished(*pair)]
            workers.preload({name: None for x in unfinished for name in x.decoder.libraries()})
        checked = _announce(jobs, checked if debugging else _try_code(checked, launching))
        if jobs[0].config["dry_run"]:
            _list_fits(checked)
            return _report_failures(jobs)
        if debugging:
            for job, evaluation in checked:
                debug(job, evaluation)
            say("debug= stores no result.")
            return _report_failures(jobs, recorded=False)
        if launching:
            missing = [job for job, evaluation in checked if not _is_finished(job, evaluation)]
            if missing:
                launch(composer, sweep.jobs[0], missing)
            # What is left is quick: the pages and W&B runs of results that were there already.
            checked = [pair for pair in checked if not any(pair[0] is job for job in missing)]
        for number, (job, evaluation) in enumerate(checked, 1):
            run_job(job, evaluation, workers)
            if len(jobs) > 1:
                summary.print_job_line(job, f"[{number}/{len(checked)}] ")
    conclude_trial(jobs)
    for job in jobs:
        _record_failure(job)
    _print_results(jobs)
    _write_outputs(sweep, jobs)
    return _report_failures(jobs)


def _is_debug(job: Job) -> bool:
    return "_target_" in job.config["debug"]


def _check(jobs: list[Job], launching: bool) -> Checked:
    """Set aside the jobs whose settings cannot work."""
    checked: Checked = []
    exports: dict[Path, Path] = {}
    for job in jobs:
        try:
            evaluation, path = job.evaluation(), export_path(job.config)
            if launching and needs_reading(evaluation):
                checked.append((job, evaluation))
                continue
            job.folder = evaluation.store.path
            if not (job.config["dry_run"] or _is_debug(job)):
                evaluation.review()
        except InputError as error:
            job.failures.append(Failure.of(error))
            continue
        if path and exports.setdefault(path, job.folder) != job.folder:
            raise InputError(
                f"Several configurations would write export={path}. Give each its own name, "
                "such as 'export=decoders/${model.id}-${seed}.bdl'."
            )
        checked.append((job, evaluation))
    return checked


def _try_code(checked: Checked, launching: bool) -> Checked:
    """Set aside the jobs whose own code fails on one batch."""
    verdicts: dict[str, list[Failure]] = {}
    for job, evaluation in checked:
        if not (job.folder and evaluation.names_code) or _is_finished(job, evaluation):
            continue
        # The seeds and folds of one configuration share their verdict.
        alike = repr(job.config | {"seed": 0, "protocol": job.config["protocol"] | {"fold": None}})
        if alike not in verdicts:
            verdicts[alike] = []
            try:
                try_own_code(evaluation, launching)
            except Exception as error:
                if os.environ.get("BISTABLE_DEBUG"):
                    raise
                verdicts[alike].append(Failure.of(error))
        job.failures += verdicts[alike]
    return [pair for pair in checked if not pair[0].failures]


def _announce(jobs: list[Job], checked: Checked) -> Checked:
    """Say which jobs will not run, before any heavy work."""
    if not checked and all(job.failures[0].is_mistake for job in jobs):
        raise InputError("\n".join(dict.fromkeys(job.failures[0].error for job in jobs)))
    for line in summary.failure_lines(jobs):
        say(f"Will not run {line}", "yellow")
    return checked


def _is_finished(job: Job, evaluation: Evaluation) -> bool:
    if job.folder is None or evaluation.protocol.permutations:
        return False
    if job.config["export"] is not None and not (job.folder / "decoder.bdl").is_file():
        return False
    run = summary.stored_run(job)
    if run is None or evaluation.protocol.fold is None or evaluation.keep_weights:
        return evaluation.finished_run() is not None
    return evaluation.store.has(evaluation.protocol.fold) and (
        run.complete or len(evaluation.store.done()) < run.record["n_folds"]
    )


def _list_fits(checked: Checked) -> None:
    done = to_do = 0
    for job, evaluation in checked:
        if job.folder is None:
            say(f"{job.label}: not read yet, so its folds are not counted".lstrip(": "))
            continue
        try:
            with stage_bars() as progress:
                stale = evaluation.review(progress, dry_run=True)
                wanted = evaluation.wanted(evaluation.count_folds(progress))
        except InputError as error:
            job.failures.append(Failure.of(error))
            continue
        missing = [index for index in wanted if stale or not evaluation.store.has(index)]
        done, to_do = done + len(wanted) - len(missing), to_do + len(missing)
        which = f" (folds {listing(missing, 12)})" if missing else ""
        say(f"{evaluation.store.path.name} {job.label}".strip())
        say(f"    {len(wanted) - len(missing)} done, {len(missing)} to do{which}")
        if stale:
            say(f"    its results came from misread trials ({'; '.join(stale)})")
    say(f"Dry run: {done} fits done, {to_do} to do.", "bold")


def _record_failure(job: Job) -> None:
    """Keep the cause of a configuration's failure until it succeeds. Folds record their own."""
    causes = [vars(failure) for failure in job.failures if failure.fold is None]
    with suppress(OSError, InputError):
        settings = {key: job.config[key] for key in ("data", "model", "protocol", *PARTS)}
        name = digest([settings, job.config["seed"]])[:10]
        file = folder(job.config, "out") / "failures" / f"{name}.json"
        if not causes:
            file.unlink(missing_ok=True)
        elif job.group is not None or not all(cause["is_mistake"] for cause in causes):
            record = {"job": job.label, "causes": causes, "config": job.config}
            write_text(file, json.dumps(record, indent=1))


def _print_results(jobs: Sequence[Job]) -> None:
    if len({job.folder for job in jobs}) > 1:
        summary.print_sweep(jobs)
        out = jobs[0].config["out"]
        say(f"\nResults: {out}    To compare them: bistable-dl report {out}")
    elif run := summary.stored_run(jobs[0]):
        summary.print_run(run)
    for message in dict.fromkeys(message for job in jobs for message in job.messages):
        say(message)


def _write_outputs(sweep: Sweep, jobs: list[Job]) -> None:
    """Write an experiment's tables and figures from whatever results there are."""
    by_folder = {job.folder: job for job in jobs}
    runs = [run for job in by_folder.values() if (run := summary.stored_run(job))]
    runs = [run for run in runs if run.record["folds_done"]]
    if not runs:
        return
    first = by_folder[runs[0].path]
    place = folder(first.config, "out") / (sweep.experiment or "outputs")
    for name, output in build_outputs(first.config).items():
        try:
            place.mkdir(parents=True, exist_ok=True)
            files = output.write(
                runs, place / name, lambda run: load_trials(by_folder[run.path].config)
            )
            for table in (file for file in files if file.suffix == ".txt"):
                say("\n" + table.read_text(encoding="utf-8"))
            say(f"In {place}: {', '.join(file.name for file in files)}")
        except (InputError, OSError) as error:
            first.failures.append(Failure.of(InputError(f"outputs.{name}: {error}")))


def _report_failures(jobs: Sequence[Job], recorded: bool = True) -> int:
    failures = [failure for job in jobs for failure in job.failures]
    for line in summary.failure_lines(jobs):
        print(f"error: {line}", file=sys.stderr)
    if all(failure.is_mistake for failure in failures):
        return 2 if failures else 0
    if recorded:
        print(
            f"Tracebacks are in the failures/ folders under {jobs[0].config['out']}. "
            "The same command retries only what is missing.",
            file=sys.stderr,
        )
    return 1
