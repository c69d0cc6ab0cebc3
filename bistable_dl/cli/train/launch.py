"""Handing jobs to one of Hydra's launchers: joblib, or submitit for Slurm."""

import copy
import dataclasses
import itertools
import json
import logging
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.callbacks import Callbacks  # a launcher needs it, and it has no public name
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.locks import Lock
from bistable_dl.cli.config.composition import Composer
from bistable_dl.cli.config.objects import folder
from bistable_dl.cli.config.overrides import Override
from bistable_dl.cli.console import console, say
from bistable_dl.cli.train import slurm
from bistable_dl.cli.train.job import Job, run_job
from bistable_dl.cli.train.summary import print_job_line
from bistable_dl.errors import InputError
from bistable_dl.evaluation.fold_work import Failure
from bistable_dl.evaluation.runner import Evaluation
from bistable_dl.evaluation.workers import Workers, visible_gpus
from bistable_dl.quiet import quiet_libraries
from bistable_dl.studies.datasets.moabb import MOABB
from bistable_dl.training import gpus

_seat: list[Lock] = []  # held for as long as one of joblib's processes lives


def uses_launcher(settings: DictConfig) -> bool:
    return not settings.hydra.launcher._target_.endswith("BasicLauncher")


def _unread(evaluation: Evaluation) -> list[MOABB]:
    members = evaluation.study.members().values() if evaluation.study else ()
    return [m for m in members if isinstance(m, MOABB) and m.needs_reading(evaluation.cache)]


def needs_reading(evaluation: Evaluation) -> bool:
    """Whether naming the results folder would read recordings, which is no login node's work."""
    return bool(_unread(evaluation))


def _quoted(path: Path) -> str:
    return str(QuotedString(str(path), Quote.single).with_quotes())


def _report_file(job_file: Path) -> Path:
    return job_file.with_suffix(".json")


@dataclass(frozen=True)
class _Task:
    """Runs one job in a launcher's process, exactly as it was configured when submitted.

    It reports in a file, which outlasts a launcher that loses another of its jobs.
    """

    submitter: int
    seats: Path | None = None
    gpu_requested: bool = False
    memory_advice: str = ""

    def __call__(self, launched: DictConfig) -> None:
        quiet_libraries()
        if "SLURM_JOB_ID" in os.environ:
            logging.disable(logging.INFO)  # a job's log should say why submitit requeued it
        if self.gpu_requested:
            os.environ[gpus.REQUESTED] = "1"
        quiet, console.quiet = console.quiet, console.is_terminal  # jobs would garble a terminal
        file = Path(launched.job)
        job = Job(**yaml.safe_load(file.read_text(encoding="utf-8")))
        try:
            if self.seats and os.getpid() != self.submitter:
                devices = job.config["trainer"].get("devices", 1)
                _take_gpus(self.seats, max(job.config["workers"], devices))
            with Workers(job.config["workers"]) as workers:
                run_job(job, job.evaluation(), workers)
        except Exception as error:
            job.failures.append(Failure.of(error))
        print_job_line(job)
        console.quiet = quiet
        report = {
            "folder": job.folder and str(job.folder),
            "fitted": job.fitted,
            "failures": [vars(self._explained(failure)) for failure in job.failures],
            "messages": job.messages,
        }
        write_text(_report_file(file), json.dumps(report))

    def _explained(self, failure: Failure) -> Failure:
        """At a job's memory limit, the kernel kills its largest process: often one worker."""
        if "SIGKILL" not in failure.error or not self.memory_advice:
            return failure
        return dataclasses.replace(failure, error=f"{failure.error} {self.memory_advice}")


def _take_gpus(seats: Path, count: int) -> None:
    """Take the first free seat, and the GPUs that go with it, before torch first looks."""
    if _seat or len(found := visible_gpus()) < 2:
        return
    for number in itertools.count():
        if (lock := Lock(seats / str(number))).acquire(wait=False):
            _seat.append(lock)
            own = (found[(number * count + k) % len(found)] for k in range(count))
            os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(own))
            return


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
    keys: Any = OmegaConf.to_container(settings.hydra.launcher, resolve=True)
    kind = keys.pop("_target_").rpartition(".")[2]
    task = _Task(os.getpid(), seats=logs / ".seats" if kind == "JoblibLauncher" else None)
    if kind == "SlurmLauncher":
        keys = slurm.asked_once(keys, [override.key for override in overrides])
        task = _Task(os.getpid(), None, slurm.asks_for_gpu(keys), slurm.memory_advice(keys))
    if not (jobs := _downloaded(jobs)):
        return
    files = [logs / "jobs" / f"{stamp}-{number}.yaml" for number in range(len(jobs))]
    for job, file in zip(jobs, files, strict=True):
        write_text(file, yaml.safe_dump(job.to_plain(), sort_keys=False))
        _report_file(file).unlink(missing_ok=True)
    if "mode" in settings.hydra.sweep:
        logs.chmod(int(str(settings.hydra.sweep.mode), 8))
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=HydraContext(composer.loader, Callbacks(settings)),
        task_function=task,
        config=settings,
    )
    say(f"Launching {len(jobs)} jobs. Their configurations and logs: {logs}")
    arguments = [[f"+job={_quoted(file)}"] for file in files]
    if kind == "SlurmLauncher":
        lost = _on_slurm(launcher, keys, arguments, files)
    else:
        lost = _on_other(launcher, arguments, logs)
    for number, (job, file) in enumerate(zip(jobs, files, strict=True)):
        if _report_file(file).is_file():
            report = json.loads(_report_file(file).read_bytes())
            job.folder = Path(report["folder"]) if report["folder"] else job.folder
            job.fitted = report["fitted"]
            job.messages += report["messages"]
            job.failures = [Failure(**failure) for failure in report["failures"]]
        else:
            job.failures.append(Failure(None, lost.get(number, f"It left no result. See {logs}.")))


def _downloaded(jobs: list[Job]) -> list[Job]:
    """Fetch what the jobs will read, since compute nodes often have no network."""
    errors: dict[str, Failure | None] = {}
    for job in (job for job in jobs if job.folder is None):
        if (key := repr(job.config["data"])) not in errors:
            errors[key], evaluation = None, job.evaluation()
            try:
                for study in _unread(evaluation):
                    study.download(evaluation.cache)
            except InputError as error:
                errors[key] = Failure.of(error)
        job.failures += filter(None, [errors[key]])
    return [job for job in jobs if not job.failures]


def _on_slurm(
    launcher: Any, keys: dict[str, Any], arguments: list[list[str]], files: list[Path]
) -> dict[int, str]:
    """Return why jobs may have left no report, by their number."""
    submitted = dict(enumerate(slurm.submit(launcher, keys, arguments)))
    lost = {number: job for number, job in submitted.items() if isinstance(job, str)}
    queued = {number: job for number, job in submitted.items() if number not in lost}
    if queued:
        arrays = " ".join(dict.fromkeys(job.job_id.partition("_")[0] for job in queued.values()))
        say(f"They go on if this command is stopped. To cancel them: scancel {arrays}")

    def reported() -> set[int]:
        names = {file.name for file in files[0].parent.iterdir()}
        return {number for number in queued if _report_file(files[number]).name in names}

    return lost | dict(slurm.follow(queued, reported, keys))


def _on_other(launcher: Any, arguments: list[list[str]], logs: Path) -> dict[int, str]:
    try:
        for result in launcher.launch(arguments, 0):
            result.return_value  # noqa: B018  (raises what the job raised)
    except Exception as error:
        cause = " ".join(str(error).split())[:600]
        return dict.fromkeys(
            range(len(arguments)), f"The launcher stopped waiting (logs in {logs}). {cause}"
        )
    return {}
