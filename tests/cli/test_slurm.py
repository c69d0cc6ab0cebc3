"""A sweep through a real one-node Slurm. It never uses a cluster that it did not set up."""

import os
import shutil
import subprocess
import tempfile

import pytest

from bistable_dl.cli.doctor import machine
from bistable_dl.cli.train import slurm as submission
from bistable_dl.results import find_runs
from tests.cli.conftest import ROOT, finish, wait_until
from tests.cli.test_interruptions import assert_same

CPU = ["hydra/launcher=slurm_cpu", "hydra.launcher.cpus_per_task=1"]


@pytest.fixture(scope="module")
def slurm():
    """The variables that point Slurm's commands at the loopback cluster."""
    if started := os.environ.get("BISTABLE_TEST_SLURM"):
        yield {"SLURM_CONF": f"{started}/slurm.conf"}
        return
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))) or os.geteuid() != 0:
        pytest.skip("needs root, and the packages slurmctld, slurmd, slurm-client and munge")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            subprocess.run(["bash", ROOT / ".ci" / "slurm", "start", folder], check=True)
            yield {"SLURM_CONF": f"{folder}/slurm.conf"}
        finally:
            subprocess.run(["bash", ROOT / ".ci" / "slurm", "stop", folder], check=True)


def test_a_requeued_array_job_continues_to_the_predictions_of_a_local_run(
    slurm, cli, start, study, tmp_path
):
    def ask(*command):
        return subprocess.check_output(command, env=os.environ | slurm, text=True)

    out = tmp_path / "cluster"
    command = ["train", *study, "protocol.folds=2", "model=eegnet_fast", "optimizer.epochs=150"]
    command += ["trainer.checkpoint_seconds=0"]
    process = start(*command, "-m", "protocol.fold=0,1", *CPU, f"out={out}", **slurm)

    wait_until(lambda: list(out.glob("*/checkpoints/0/[!.]*")), process)
    (log,) = out.glob("launcher/*/.submitit/*_0/*_log.out")
    job = log.parent.name
    ask("scancel", "--signal=USR2", job)  # what Slurm sends before a time limit or preemption
    wait_until(lambda: "Restarts=1" in ask("scontrol", "show", "job", job), process)
    assert not list(out.glob("*/folds/00000.json")) and list(out.glob("*/checkpoints/0/[!.]*"))
    wait_until(lambda: "JobState=PENDING" in ask("scontrol", "show", "job", job), process)
    ask("scontrol", "update", f"JobId={job}", "StartTime=now")

    assert "2 of 2 folds" in finish(process)
    assert cli(*command, f"out={tmp_path / 'local'}")[0] == 0
    assert_same(out, tmp_path / "local")


@pytest.fixture
def cluster(slurm, monkeypatch):
    """Point this process at the loopback cluster."""
    monkeypatch.setenv("SLURM_CONF", slurm["SLURM_CONF"])
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(submission, "GRACE_SECONDS", 1)


GREEDY = """
import time
from dataclasses import dataclass

from tests.evaluation.probe import Probe


@dataclass(frozen=True, kw_only=True)
class Greedy(Probe):
    def fit(self, train, validation=None, context=None):
        if self.noise == 1:
            hoard = b"x" * 2**30
            time.sleep(60)
        return super().fit(train, validation, context)
"""


def test_a_sweep_is_split_into_arrays_and_a_task_killed_for_memory_fails_alone(
    cluster, cli, probe, tmp_path, monkeypatch
):
    (tmp_path / "greedy.py").write_text(GREEDY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}{os.pathsep}{tmp_path}")
    sweep = ["-m", "model._target_=greedy.Greedy", "model.noise=1,2,3,4", "protocol.folds=2"]
    status, printed = cli(*probe, *sweep, *CPU, "hydra.launcher.mem_gb=1")
    (error,) = (line for line in printed.splitlines() if line.startswith("error:"))
    assert status == 1 and error.startswith("error: model.noise=1: Slurm job")
    assert "too much memory. Raise hydra.launcher.mem_gb=1" in error
    done = {run.config["model"]["noise"]: run.complete for run in find_runs(tmp_path / "out")}
    assert done == {1: False, 2: True, 3: True, 4: True}
    # The cluster's MaxArraySize is 3.
    assert len(printed.partition("scancel")[2].splitlines()[0].split()) == 2


def test_a_job_asks_for_its_gpu_once_and_says_that_torch_cannot_use_it(
    cluster, cli, study, tmp_path
):
    if not machine.cuda_problem():
        pytest.skip("needs a machine without a GPU")
    command = ["train", *study, "model=shallow_mlp", "optimizer=adamw", "optimizer.epochs=2"]
    command += ["protocol.folds=2", "logger=csv", f"out={tmp_path}", "hydra/launcher=slurm_gpu"]
    command += ["hydra.launcher.cpus_per_task=1", "hydra.launcher.gres=gpu:1"]
    status, printed = cli(*command, "hydra.launcher.gpus_per_node=1")
    assert status == 2 and "twice" in printed
    status, printed = cli(*command)
    assert status == 0, printed
    (script,) = tmp_path.glob("launcher/*/.submitit/*/*.sh")
    assert [line for line in script.read_text().splitlines() if "--g" in line] == [
        "#SBATCH --gres=gpu:1"
    ]
    (run,), (log,) = find_runs(tmp_path), script.parent.glob("*_log.out")
    (warning,) = run.warnings
    assert "given a GPU (SLURM_" in warning and warning in printed and warning in log.read_text()
    assert set(run.scores["device"]) == {"cpu"}
    assert "train_loss" in (run.path / "metrics.csv").read_text()


def test_moabb_is_downloaded_here_and_read_in_the_job(cluster, cli, tmp_path, monkeypatch):
    fake = pytest.importorskip("moabb.datasets.fake").FakeDataset
    fetched = []
    monkeypatch.setattr(fake, "data_path", lambda self, subject, **_: fetched.append(subject))
    monkeypatch.setattr(fake, "get_data", lambda *_: pytest.fail("read on the login node"))
    command = ["train", "data=moabb", "data.options={n_subjects:2,n_events:12,duration:60}"]
    command += ["model=lda", "logger=none", f"out={tmp_path}", f"cache={tmp_path / 'cache'}", *CPU]
    assert cli(*command, "--dry-run")[0] == 0 and not fetched
    status, printed = cli(*command)
    assert status == 0 and "2 of 2 folds" in printed and fetched == [1, 2]
    status, printed = cli(*command)
    assert status == 0 and "Launching" not in printed


def test_slurms_refusal_is_quoted(cluster, cli, probe):
    status, printed = cli(*probe, *CPU, "hydra.launcher.partition=absent")
    assert status == 1 and "Slurm refused the job" in printed and "invalid partition" in printed


def test_the_doctor_lists_the_partitions(cluster):
    assert list(machine.scheduler()) == [
        ("ok", "The controller answers. An array takes 3 jobs."),
        ("ok", "partition main (default): time limit infinite, gpu:1"),
    ]
