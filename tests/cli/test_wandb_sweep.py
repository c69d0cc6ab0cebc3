import os
import subprocess
import sys

import pytest
import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

from bistable_dl.cli.train.agent import from_agent
from bistable_dl.presets import conf_folder
from bistable_dl.results.run import find_runs
from tests.cli.conftest import ROOT
from tests.results.tracking.server import Server


def test_the_sweep_files_agent_command_runs_and_yields_a_validation_score(cli, study, tmp_path):
    sweep = yaml.safe_load((conf_folder() / "wandb_sweep.yaml").read_text())
    drawn = {
        key: {"value": entry.get("min", entry.get("values", [0])[0])}
        for key, entry in sweep["parameters"].items()
    }
    *fixed, placeholder = sweep["command"][3:]
    arguments = create_sweep_command_args({"args": drawn})[placeholder.strip("${}")]
    status, printed = cli(
        "train", *fixed, *arguments, *study, "optimizer.epochs=2", f"out={tmp_path}"
    )
    assert status == 0, printed
    (run,) = find_runs(tmp_path)
    assert run.config["optimizer"]["weight_decay"] == 1e-5
    assert (
        sweep["metric"]["name"] == "validation/score" and 0 <= run.record["validation_score"] <= 1
    )
    assert all(fold.n_validation == 24 for fold in run.folds)


@pytest.mark.parametrize(
    ("printed", "override"),
    [
        ("optimizer.patience=None", ["optimizer.patience=null"]),
        ("optimizer={'id': 'lm', 'tol': 1e-05}", ["optimizer=lm", "optimizer.tol=1e-05"]),
        ("model.options={'a': None, 'b': ['x y']}", ['model.options={a:null,b:["x y"]}']),
        ("seed=0,1", ["seed=0,1"]),
        ("data.path=/my/None", ["data.path=/my/None"]),
    ],
)
def test_an_agents_values_are_rewritten_for_hydra(monkeypatch, printed, override):
    assert from_agent([printed]) == [printed]
    monkeypatch.setenv("WANDB_SWEEP_ID", "abc")
    assert from_agent([printed]) == override


def test_a_real_agent_gets_one_score_for_each_trial(probe, tmp_path):
    fixed = [sys.executable, "-m", "bistable_dl", *probe, "logger=wandb", "-m"]
    fixed += ["protocol.folds=2", "protocol.always_validate=true", "${args_no_hyphens}"]
    one = {"protocol": {"value": {"folds": 3}}, "model.diary": {"value": None}}
    two = {"seed": {"value": "1,2"}}
    with Server() as server:
        server.sweep = {"command": fixed}
        server.commands = [
            {"type": "run", "run_id": name, "program": "train.py", "args": arguments}
            for name, arguments in {"one": one, "two": two}.items()
        ]
        variables = (
            os.environ | server.environment() | {"HOME": str(tmp_path), "PYTHONPATH": str(ROOT)}
        )
        agent = [sys.executable, "-m", "wandb", "agent", "--count=2", "lab/project/abc"]
        ended = subprocess.run(agent, env=variables, cwd=tmp_path, capture_output=True, timeout=500)
    runs = {run.record["seed"]: run for run in find_runs(tmp_path / "out")}
    assert sorted(runs) == [0, 1, 2], ended.stderr.decode()
    assert runs[0].record["n_folds"] == 3 and runs[0].config["model"]["diary"] is None
    scores = [runs[seed].record["validation_score"] for seed in range(3)]
    first, second = server.runs.pop("one"), server.runs.pop("two")
    assert first.values("validation/score") == scores[:1] and first.fields["sweep"] == "abc"
    assert second.values("validation/score") == [pytest.approx((scores[1] + scores[2]) / 2)]
    own = {run.config["seed"]: run for run in server.runs.values()}
    assert [own[seed].summary["validation/score"] for seed in (1, 2)] == scores[1:]
    for run in own.values():
        assert not run.fields.get("sweep") and run.fields["project"] == "project"
        assert run.fields["groupName"] == second.fields["groupName"]
