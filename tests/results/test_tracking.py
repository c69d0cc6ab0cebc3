import json
import struct

import pytest

from bistable_dl import InputError
from bistable_dl.results.tracking import wandb_logger
from bistable_dl.results.tracking.wandb_logger import WandB
from tests.results.builders import planted_run

HISTORY = [{"step": step, "train_loss": 1 / (step + 1), "val_loss": 2.0} for step in range(3)]


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    """No login, no settings and no memory of earlier failures."""
    for name in ("HOME", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    for name in ("NETRC", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_PROJECT"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(wandb_logger, "_unreachable", [])


def records(file):
    """Read a .wandb file: LevelDB's log format, in blocks of 32 KiB after a 7-byte header."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, position, pending = file.read_bytes(), 7, b""
    while position + 7 <= len(content):
        if (left := -position % 32768) and left < 7:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # a whole record, or its last part
            yield Record.FromString(pending)
            pending = b""


def items(updates):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in updates}


def read_back(out):
    (file,) = out.glob("wandb/offline-run-*/run-*.wandb")
    found = {"history": [], "summary": {}, "files": file.parent / "files"}
    for record in records(file):
        kind = record.WhichOneof("record_type")
        if kind == "history":
            found["history"].append(items(record.history.item))
        elif kind == "summary":
            found["summary"] |= items(record.summary.update)
        elif kind in ("run", "exit"):
            found.setdefault(kind, getattr(record, kind))
    return found


def table(found, name):
    (file,) = found["files"].glob(f"media/table/{name}*.table.json")
    content = json.loads(file.read_text())
    return [dict(zip(content["columns"], row, strict=True)) for row in content["data"]]


def test_an_offline_run_holds_the_results(tmp_path):
    settings = {"model.bins": 4}
    run = planted_run(tmp_path, [12, 15], settings=settings, history=HISTORY, validation=0.61)
    assert WandB(tags=["pilot"]).log(run, tmp_path, "sweep-1", 0, "model=lda model.bins=4") is None
    found = read_back(tmp_path)
    info = found["run"]
    assert (info.project, info.run_group, found["exit"].exit_code) == ("bistable-dl", "sweep-1", 0)
    assert info.display_name.startswith("lda model.bins=4 on study leave_subject_out seed=0")
    assert "pilot" in info.tags
    assert items(info.config.update)["model"] == {"id": "lda", "bins": 4}
    assert [row["curves/train_loss"] for row in found["history"][:3]] == [1, 1 / 2, 1 / 3]
    assert found["history"][-1]["validation/score"] == found["summary"]["validation/score"] == 0.61
    assert found["summary"]["test/accuracy"] == pytest.approx(27 / 40)
    assert [row["accuracy"] for row in table(found, "subjects")] == [0.6, 0.75]
    assert [row["nPredictions"] for row in table(found, "confusion_matrix")] == [14, 6, 7, 13]


def test_a_failure_has_its_exit_code_and_the_retry_is_the_same_run(tmp_path):
    WandB().log(planted_run(tmp_path, [12, 15], missing=1, validation=0.6), tmp_path, None, 1)
    failed = read_back(tmp_path)
    assert (failed["exit"].exit_code, failed["summary"]["complete"]) == (1, False)
    assert "validation/score" not in failed["summary"]
    WandB().log(planted_run(tmp_path, [12, 15], validation=0.6), tmp_path, None, 0)
    retried = read_back(tmp_path)
    assert (retried["run"].run_id, retried["exit"].exit_code) == (failed["run"].run_id, 0)


def test_under_an_agent_its_run_and_keys_are_kept(tmp_path, monkeypatch):
    parameters = tmp_path / "parameters.yaml"
    parameters.write_text("wandb_version: 1\nmodel: {value: lda}\nmodel.bins: {value: 4}\n")
    agent = {"SWEEP_ID": "abc", "RUN_ID": "given", "PROJECT": "lab", "SWEEP_PARAM_PATH": parameters}
    for name, value in agent.items():
        monkeypatch.setenv(f"WANDB_{name}", str(value))
    run = planted_run(tmp_path, [12, 15], settings={"model.bins": 4, "model.shrinkage": "auto"})
    assert WandB(project="other").log(run, tmp_path) is None
    found = read_back(tmp_path)
    info = found["run"]
    assert (info.run_id, info.sweep_id, info.project) == ("given", "abc", "lab")
    assert items(info.config.update).items() >= {("model", "lda"), ("model.shrinkage", "auto")}
    logged = {key for row in [*found["history"], found["summary"]] for key in row}
    assert "test/accuracy" in logged
    assert "validation/score" not in logged


STAND_IN = """
import os, time
from pathlib import Path
from unittest.mock import MagicMock

Settings = Table = plot_table = MagicMock()

def setup():
    return MagicMock(settings=MagicMock(mode=os.environ.get("WANDB_MODE", "online")))

def login(prompt, verify):
    assert not prompt and os.environ["WANDB_ERROR_REPORTING"] == "false"
    return {logged_in}

def init(mode, id, **arguments):
    with Path(__file__).with_name("modes").open("a") as file:
        print(mode, file=file)
    {behaviour}
    return MagicMock(id=id, dir="folder/files", url="address")
"""


def stand_in(tmp_path, monkeypatch, logged_in, behaviour="pass"):
    """Replace the wandb package in the sender, so that the online path needs no network."""
    (tmp_path / "wandb.py").write_text(STAND_IN.format(logged_in=logged_in, behaviour=behaviour))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.delenv("WANDB_MODE")
    return lambda: (tmp_path / "modes").read_text().split()


@pytest.mark.parametrize(
    ("logged_in", "mode", "expected"),
    [(True, "auto", "online"), (False, "auto", "offline"), (True, "offline", "offline")],
)
def test_online_needs_a_login(tmp_path, monkeypatch, logged_in, mode, expected):
    modes = stand_in(tmp_path, monkeypatch, logged_in)
    assert WandB(mode=mode).log(planted_run(tmp_path, [12, 15]), tmp_path / "out") is None
    assert modes() == [expected]


def test_a_server_that_hangs_is_waited_for_once(tmp_path, monkeypatch):
    modes = stand_in(tmp_path, monkeypatch, True, "time.sleep(600 * (mode == 'online'))")
    run = planted_run(tmp_path, [12, 15])
    assert "wandb sync" in WandB(timeout=8).log(run, tmp_path / "out")
    assert WandB().log(run, tmp_path / "out") is None
    assert modes() == ["online", "offline", "offline"]


def test_a_broken_wandb_is_a_warning(tmp_path, monkeypatch):
    stand_in(tmp_path, monkeypatch, False, "raise OSError('no space')")
    warning = WandB().log(planted_run(tmp_path, [12, 15]), tmp_path / "out")
    assert warning == "The results are stored, but W&B failed: OSError: no space"


def test_impossible_settings_are_refused():
    with pytest.raises(InputError, match=r"logger\.entity"):
        WandB(project="team/project")
