"""A sweep through a real one-node Slurm. It never uses a cluster that it did not set up."""

import os
import shutil
import subprocess
import tempfile

import pytest

from tests.cli.conftest import ROOT, finish, wait_until
from tests.cli.test_interruptions import assert_same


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
    launcher = ["hydra/launcher=slurm_cpu", "hydra.launcher.cpus_per_task=1"]
    process = start(*command, "-m", "protocol.fold=0,1", *launcher, f"out={out}", **slurm)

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
