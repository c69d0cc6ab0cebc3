"""The real client against our own server."""

import json
import subprocess
import sys

import pytest

from bistable_dl.results.comparison.entry import Entry
from bistable_dl.results.store import Store
from bistable_dl.results.tracking.relay import Tracking
from bistable_dl.results.tracking.wandb_logger import WandB, session
from tests.cli.conftest import wait_until
from tests.results.builders import planted_run

HISTORY = [{"step": step, "train_loss": 1 / step} for step in (1, 2)]


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return tmp_path_factory.mktemp("out")


@pytest.fixture
def plant(base, request):
    """Plant this test's run in the module's one folder."""

    def planted(hits=(12, 15), **keys):
        return planted_run(base, list(hits), data=request.node.name[:40], **keys)

    return planted


def track(run, logger=None):
    with Tracking([logger or WandB()], Store(run.path)) as tracking:
        pass
    return tracking.messages


def offline_copies(run):
    name = json.loads((run.path / "wandb.json").read_text())["id"]
    return list(run.path.parent.glob(f"wandb/offline-run-*/run-{name}.wandb"))


def test_metrics_reach_the_server_while_the_fold_is_unfinished(server, plant):
    store = Store(plant(missing=2).path)
    with Tracking([WandB()], store) as tracking:
        store.metrics(1)({"train_loss": 0.7, "lr": 0.01}, 10)
        wait_until(lambda: any(run.history for run in list(server.runs.values())), seconds=60)
        (sent,) = server.runs.values()
        assert sent.exit_code is None
        store.metrics(1)({"train_loss": 0.5}, 20)
        plant()
    assert tracking.messages == []
    assert sent.values("fold_1/train_loss") == [0.7, 0.5] and sent.values("step") == [10, 20]
    assert sent.values("fold_1/lr") == [0.01] and sent.exit_code == 0


def test_the_summary_quotes_the_verdict_the_devices_and_their_warning(server, plant):
    details = [{"device": "cuda"}, *[{"warnings": ["No GPU."]}] * 5]
    run = plant([18, 19, 17, 18, 19, 16], details=details)
    assert track(run) == []
    (sent,) = server.runs.values()
    verdict = Entry(run.name, (run,)).verdict
    assert sent.summary["p_value"] == verdict.p_value < 0.01 and sent.summary["above_chance"]
    assert sent.summary["statistical_test"] == verdict.test
    assert sent.summary["device"] == "cuda, cpu"
    assert sent.summary["warnings"].startswith("No GPU. The folds were fitted on different")


def test_a_retry_continues_the_run_and_clears_its_error(server, plant):
    store = Store(plant(missing=1, history=HISTORY).path)
    store.save_failure(1, "planted fault")
    track(store.assemble())
    (sent,) = server.runs.values()
    assert (sent.exit_code, sent.summary["error"]) == (1, "planted fault")
    assert "incomplete" in sent.fields["tags"]
    sent.fields["tags"].append("starred")

    assert track(plant(history=HISTORY, validation=0.6)) == []
    assert list(server.runs.values()) == [sent] and sent.exit_code == 0
    assert "error" not in sent.summary and sent.summary["validation/score"] == 0.6
    assert "incomplete" not in sent.fields["tags"] and "starred" in sent.fields["tags"]
    assert sent.values("fold_0/train_loss") == sent.values("fold_1/train_loss") == [1, 0.5]

    server.calls.clear()
    assert track(plant(history=HISTORY, validation=0.6)) == [] and server.calls == []


def test_a_run_deleted_on_the_server_comes_back_whole_under_a_new_id(server, plant):
    track(plant(missing=1, history=HISTORY))
    (first,) = server.runs
    server.delete(first)
    assert track(run := plant(history=HISTORY)) == []
    ((second, sent),) = server.runs.items()
    assert second != first and sent.values("fold_0/train_loss") == [1, 0.5]
    assert not offline_copies(run) and not session._unreachable


def test_a_run_is_sent_after_wandb_was_disabled(server, plant, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("WANDB_MODE", "disabled")
        run = plant()
        assert track(run) == [] and not server.calls
    track(run)
    assert [sent.summary["test/accuracy"] for sent in server.runs.values()] == [27 / 40]


def test_kept_weights_become_an_artifact(server, plant):
    run = plant()
    assert "keep_weights=true" in track(run, WandB(weights=True))[0]
    file = Store(run.path).weights(1)
    file.parent.mkdir()
    file.write_bytes(b"weights")
    assert track(run, WandB(weights=True)) == []
    assert server.artifacts[run.name] == {"type": "model", "committed": True}
    assert server.uploads[f"{run.name}/{file.name}"] == b"weights"


@pytest.mark.parametrize("what", ["refuses_artifacts", "refuses_data"])
def test_what_the_server_refused_is_kept_offline_and_sent_again(server, plant, what):
    setattr(server, what, True)
    (warning,) = track(run := plant(history=HISTORY, model=what))
    assert "refused" in warning and "quota exceeded" in warning and len(offline_copies(run)) == 1
    setattr(server, what, False)
    assert track(run) == [] and not offline_copies(run)
    (sent,) = server.runs.values()
    assert sent.values("fold_0/train_loss") == sent.values("curves/train_loss") == [1, 0.5]


def test_a_server_that_hangs_is_waited_for_once_and_sync_sends_the_runs(server, plant):
    server.hangs = True
    first, second = plant(), plant(seed=1, history=HISTORY)
    (warning,) = track(first, WandB(timeout=1))
    assert "could not be reached" in warning and "wandb sync" in warning
    server.hangs = False
    assert track(second) == [] and not server.runs and offline_copies(first)
    sync = [sys.executable, "-m", "wandb", "sync", offline_copies(second)[0].parent]
    subprocess.run(sync, check=True, timeout=120, stdin=subprocess.DEVNULL, cwd=first.path.parent)
    (sent,) = server.runs.values()
    assert sent.values("fold_1/train_loss") == [1, 0.5] and sent.summary["test/accuracy"] == 27 / 40


def test_without_a_login_nothing_is_sent(server, plant, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    assert track(run := plant()) == [] and offline_copies(run) and not server.calls
