"""Handing jobs to one of Hydra's launchers: joblib, or submitit for Slurm."""

import copy
import logging
import os
import time
from collections.abc import Sequence
from pathlib import Path

import yaml
from hydra._internal.callbacks import Callbacks
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from bistable_dl._cache.atomic import write_text
from bistable_dl.cli.config.composition import Composer
from bistable_dl.cli.config.objects import build_evaluation, folder
from bistable_dl.cli.config.overrides import Override
from bistable_dl.cli.console import console, say
from bistable_dl.cli.train.job import Job, run_job
from bistable_dl.cli.train.summary import print_job_line
from bistable_dl.errors import InputError
from bistable_dl.evaluation.runner import Failure
from bistable_dl.evaluation.workers import Workers
from bistable_dl.quiet import quiet_libraries


def uses_launcher(settings: DictConfig) -> bool:
    return not settings.hydra.launcher._target_.endswith("BasicLauncher")


def _quoted(path: Path) -> str:
    return str(QuotedString(str(path), Quote.single).with_quotes())


def _run_launched(launched: DictConfig) -> Job:
    """Run one job in a launcher's process, exactly as it was configured when submitted."""
    quiet_libraries()
    if "SLURM_JOB_ID" in os.environ:
        logging.disable(logging.INFO)  # a job's log should say why submitit requeued it
    console.quiet = console.is_terminal  # jobs that share a terminal would garble it
    job = Job(**yaml.safe_load(Path(launched.job).read_text(encoding="utf-8")))
    with Workers(job.config["workers"]) as workers:
        run_job(job, build_evaluation(job.config), workers)
    print_job_line(job)
    return job


def launch(composer: Composer, overrides: Sequence[Override], jobs: list[Job]) -> None:
    """Run the jobs through the configured launcher, and wait for them."""
    texts = [str(override) for override in overrides if override.is_for_hydra]
    logs = composer.hydra_settings(overrides).hydra.sweep.dir
    stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
    logs = Path(logs or folder(jobs[0].config, "out") / "launcher" / stamp).absolute()
    settings = copy.deepcopy(
        composer.loader.load_configuration(
            "config", [*texts, f"hydra.sweep.dir={_quoted(logs)}"], RunMode.MULTIRUN, False
        )
    )
    on_slurm = settings.hydra.launcher._target_.endswith("SlurmLauncher")
    files = [logs / "jobs" / f"{stamp}-{number}.yaml" for number in range(len(jobs))]
    for job, file in zip(jobs, files, strict=True):
        fields = {"config": job.config, "label": job.label, "group": job.group}
        write_text(file, yaml.safe_dump(fields, sort_keys=False))
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=HydraContext(composer.loader, Callbacks(settings)),
        task_function=_run_launched,
        config=settings,
    )
    say(f"Launching {len(jobs)} jobs. Their configurations and logs: {logs}")
    if on_slurm:
        say("They go on if this command is stopped, and the last one assembles the results.")
    try:
        returned = launcher.launch([[f"+job={_quoted(file)}"] for file in files], 0)
    except Exception as error:
        _lost(jobs, error, logs)
        return
    for job, result in zip(jobs, returned, strict=True):
        if isinstance(done := result._return_value, Job):
            job.fitted, job.failures, job.messages = done.fitted, done.failures, done.messages
        else:
            job.failures.append(Failure.of(done))


def _lost(jobs: list[Job], error: Exception, logs: Path) -> None:
    """Note that the launcher gave up. What its jobs stored is still read from the disk."""
    if "srun" in str(error) and "detect" in str(error):
        raise InputError(
            "Slurm's srun is not on the PATH. Run this on a login node, or leave out "
            "hydra/launcher to run here."
        ) from error
    cause = " ".join(str(error).split())[:600]
    for job in jobs:
        job.failures.append(
            Failure(None, f"The launcher stopped waiting (logs in {logs}). {cause}")
        )
