import json
import struct

import pytest

from bistable_dl import InputError
from bistable_dl.results.tracking.wandb_logger import WandB
from tests.results.builders import planted_run

HISTORY = [{"step": step, "train_loss": 1 / (step + 1), "val_loss": 2.0} for step in range(3)]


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
    for key in ("fold_0/train_loss", "fold_1/train_loss", "curves/train_loss"):
        assert [row[key] for row in found["history"] if key in row] == [1, 1 / 2, 1 / 3]
    assert [row["device"] for row in table(found, "folds")] == ["cpu", "cpu"]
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


def test_a_broken_wandb_is_a_warning(tmp_path, monkeypatch):
    (tmp_path / "wandb.py").write_text("raise OSError('no space')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    warning = WandB().log(planted_run(tmp_path, [12, 15]), tmp_path / "out")
    assert warning == "The results are stored, but W&B failed: OSError: no space"


def test_impossible_settings_are_refused():
    with pytest.raises(InputError, match=r"logger\.entity"):
        WandB(project="team/project")
