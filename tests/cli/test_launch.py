"""What launchers need that takes no cluster to test."""

import os
from types import SimpleNamespace

import pytest

from bistable_dl._cache.locks import locked
from bistable_dl.cli.train import launch, slurm
from tests.cli.conftest import ROOT, finish

PRESET = {"gpus_per_node": 1, "mem_gb": 32, "cpus_per_task": 4, "timeout_min": 240}


@pytest.mark.parametrize(
    ("given", "dropped"),
    [
        ({"gres": "gpu:a100:2"}, {"gpus_per_node"}),
        ({"gres": "scratch:100G"}, set()),
        ({"gpus_per_task": 1, "cpus_per_gpu": 8}, {"gpus_per_node", "cpus_per_task"}),
        ({"additional_parameters": {"gpus": 1, "mem-per-cpu": "4G"}}, {"gpus_per_node", "mem_gb"}),
    ],
)
def test_a_presets_request_gives_way_to_the_users(given, dropped):
    keys = slurm.asked_once(PRESET | given, typed=[])
    assert {key for key in PRESET if keys[key] is None} == dropped and slurm.asks_for_gpu(keys)


@pytest.mark.parametrize(
    ("config", "size"),
    [
        (None, 1001),
        ("MaxArraySize            = 0\n", 1),
        ("A = 1\nMaxArraySize = 4000001\nSchedulerParameters = a,max_array_tasks=500\n", 500),
    ],
)
def test_the_largest_array_is_the_tighter_of_slurms_two_limits(config, size):
    assert slurm.largest_array(config) == size


@pytest.mark.parametrize(
    ("state", "log", "advice"),
    [
        ("OUT_OF_MEMORY", "", "mem_gb=32"),
        ("ended", "slurmstepd: error: Detected 1 oom_kill event in StepId=7.0.", "mem_gb=32"),
        ("TIMEOUT", "", "timeout_min=240"),
        ("FAILED", "first\npython: not found\n", "(FAILED: python: not found)"),
    ],
)
def test_a_lost_job_is_explained_by_its_state_or_log(tmp_path, monkeypatch, state, log, advice):
    (tmp_path / "log").write_text(log)
    monkeypatch.setattr(slurm, "ask", lambda *_: "" if state == "ended" else f"7_0 {state}\n")
    monkeypatch.setattr(slurm, "GRACE_SECONDS", 0)
    monkeypatch.setattr(slurm, "_QUERY_SECONDS", 0)
    paths = SimpleNamespace(stderr=tmp_path / "log")
    jobs = {n: SimpleNamespace(job_id=f"7_{n}", paths=paths) for n in range(2)}
    ((number, cause),) = slurm.follow(jobs, lambda: {1}, PRESET)
    assert number == 0 and advice in cause


@pytest.mark.parametrize(("count", "expected"), [(1, "5"), (2, "6,7")])
def test_joblibs_second_process_takes_the_next_gpus(tmp_path, monkeypatch, count, expected):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    monkeypatch.setattr(launch, "_seat", [])
    with locked(tmp_path / "0"):
        launch._take_gpus(tmp_path, count)
    launch._take_gpus(tmp_path, count)  # its next job
    assert os.environ["CUDA_VISIBLE_DEVICES"] == expected


WITNESS = """
import os, time
from dataclasses import dataclass
from pathlib import Path

from tests.evaluation.probe import Probe


@dataclass(frozen=True, kw_only=True)
class Witness(Probe):
    def fit(self, train, validation=None, context=None):
        Path(self.diary, f"gpu{os.environ['CUDA_VISIBLE_DEVICES']}").touch()
        for _ in range(1200):  # until both jobs run, so that one process cannot take both
            if len(list(Path(self.diary).glob("gpu*"))) < 2:
                time.sleep(0.1)
        return super().fit(train, validation, context)
"""


def test_the_joblib_launcher_spreads_its_jobs_over_the_gpus(start, probe, diary, tmp_path):
    (tmp_path / "witness.py").write_text(WITNESS)
    command = [*probe, "-m", "seed=0,1", "model._target_=witness.Witness", "protocol.folds=2"]
    command += ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    finish(start(*command, PYTHONPATH=f"{ROOT}{os.pathsep}{tmp_path}", CUDA_VISIBLE_DEVICES="2,3"))
    assert {file.name for file in diary.glob("gpu*")} == {"gpu2", "gpu3"}
