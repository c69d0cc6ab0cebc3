"""Real processes, really killed."""

import os
import random
import signal
import time

import pandas as pd
import pytest

from bistable_dl.results.run import find_runs
from tests.cli.conftest import alive, finish, wait_until
from tests.evaluation.probe import fits


def predictions(out):
    runs = find_runs(out)
    assert runs and all(run.complete for run in runs)
    return pd.concat({run.name: run.predictions for run in runs})


def assert_same(out, other):
    pd.testing.assert_frame_equal(predictions(out), predictions(other), check_exact=True)


def stored_folds(out):
    return {file: file.stat().st_mtime_ns for file in out.glob("*/folds/[0-9]*.json")}


def test_kill_9_at_random_moments_loses_no_fold_and_changes_no_prediction(
    cli, start, probe, diary, tmp_path
):
    command, out = [*probe, "-m", "seed=0,1,2,3", "model.seconds=0.05"], tmp_path / "out"
    moments, kept = random.Random(0), {}
    for _ in range(4):
        begun = len(fits(diary))
        process = start(*command)
        wait_until(lambda begun=begun: len(fits(diary)) > begun, process)
        time.sleep(moments.uniform(0, 0.3))
        process.kill()
        process.wait()
        kept = stored_folds(out) | kept
        for run in find_runs(out):
            assert run.predictions["fold"].nunique() == 6 or not run.complete
    assert cli(*command)[0] == 0
    assert kept and kept.items() <= stored_folds(out).items()
    assert len(fits(diary)) <= 24 + 4
    cli(*command, f"out={tmp_path / 'calm'}")
    assert_same(out, tmp_path / "calm")


def test_two_copies_of_a_command_share_the_folds(cli, start, probe, diary, tmp_path):
    command = [*probe, "model.seconds=1", f"cache={tmp_path / 'cache'}"]
    for process in [start(*command), start(*command)]:
        assert "6 of 6 folds" in finish(process)
    assert len(fits(diary)) == 6
    cli(*probe, f"out={tmp_path / 'calm'}")
    assert_same(tmp_path / "out", tmp_path / "calm")


@pytest.mark.parametrize("how", ["ctrl-c", "kill -9"])
def test_workers_end_with_the_command(start, probe, diary, how):
    process = start(*probe, "workers=2", "model.seconds=600")
    wait_until(lambda: len(fits(diary)) == 2, process)
    if how == "ctrl-c":
        os.killpg(process.pid, signal.SIGINT)  # a terminal signals the whole group
        assert finish(process, 130).strip() == "Stopped. Finished work is kept."
    else:
        process.kill()
    wait_until(lambda: not any(alive(pid) for pid, _ in fits(diary)), seconds=20)


def test_the_joblib_launcher_gives_the_local_predictions_and_the_true_status(
    cli, start, probe, diary, tmp_path
):
    command = [*probe, "-m", "seed=0,1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    (diary / "fail-s1").touch()
    process = start(*command)
    assert "planted fault" in finish(process, 1)
    assert process.pid not in {pid for pid, _ in fits(diary)} and len(fits(diary)) == 12
    (diary / "fail-s1").unlink()
    cli(*probe, "-m", "seed=0,1")
    status, printed = cli(*command)
    assert status == 0 and "Launching" not in printed and len(fits(diary)) == 14
    cli(*probe, "-m", "seed=0,1", f"out={tmp_path / 'calm'}")
    assert_same(tmp_path / "out", tmp_path / "calm")


def test_networks_give_the_same_predictions_with_one_or_two_workers_and_after_a_kill(
    start, study, tmp_path
):
    command = ["train", *study, "-m", "model=rms_mlp,eegnet_fast", "protocol.folds=3"]
    process = start(*command, f"out={tmp_path / 'one'}", OMP_NUM_THREADS="2")
    wait_until(lambda: list((tmp_path / "one").glob("*eegnet_fast*/folds/*.json")), process)
    process.kill()
    resumed = start(*command, f"out={tmp_path / 'one'}", OMP_NUM_THREADS="2")
    finish(start(*command, f"out={tmp_path / 'two'}", "workers=2", OMP_NUM_THREADS="2"))
    finish(resumed)
    assert_same(tmp_path / "one", tmp_path / "two")
