import threading
from dataclasses import dataclass

import pandas as pd
import pytest

from bistable_dl import InputError
from bistable_dl._code import Code
from bistable_dl.results.store import Store
from bistable_dl.results.tracking import CSV, LightningLogger, TensorBoard
from bistable_dl.results.tracking.base import Logger
from bistable_dl.results.tracking.relay import Tracking
from bistable_dl.results.tracking.wandb_logger.content import live_rows
from tests.cli.conftest import wait_until
from tests.results.builders import planted_run


@pytest.fixture
def store(tmp_path):
    """A run that has begun. Planting it again finishes it."""
    return Store(planted_run(tmp_path, [12, 15], missing=2).path)


def rows(store):
    file = store.path / "metrics.csv"
    return pd.read_csv(file).fillna(-1).to_numpy().tolist() if file.exists() else []


def test_the_csv_grows_during_a_fit_and_a_repeated_step_counts_once(store, tmp_path):
    with Tracking([CSV()], store):
        store.metrics(1)({"train_loss": 0.9, "text": "no number", "odd": float("nan")}, 5)
        wait_until(lambda: rows(store) == [[1, 5, 0.9]], seconds=60)
        store.metrics(1)({"train_loss": 0.8}, 5)
        store.metrics(1)({"val_loss": 0.7}, 5)
        planted_run(tmp_path, [12, 15], history=[{"step": 1, "train_loss": 0.3}])
    assert rows(store) == [[0, 1, 0.3, -1], [1, 5, 0.8, 0.7]]


def test_a_line_is_read_only_when_whole_and_a_damaged_one_is_passed_over(store):
    file = store.metrics(0)
    file({"a": 1}, 1)
    with file.path.open("a") as stream:
        stream.write('{"a": 2, "st')
    first, offset = file.read()
    file({"a": 3}, 3)
    file({"a": 4}, 4)
    assert (first, file.read(offset)[0]) == ([{"a": 1, "step": 1}], [{"a": 4, "step": 4}])


def test_tensorboard_reads_each_step_once_over_two_commands(store, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    with Tracking([TensorBoard()], store):
        store.metrics(0)({"train_loss": 0.5}, 1)
    with Tracking([TensorBoard()], store):
        store.metrics(0)({"train_loss": 0.25}, 2)
        planted_run(tmp_path, [12, 15])

    def scalars(name, tag):
        events = EventAccumulator(str(store.path / "tensorboard" / name)).Reload()
        return [(event.step, event.value) for event in events.Scalars(tag)]

    assert scalars("fold_0", "train_loss") == [(1, 0.5), (2, 0.25)]
    assert scalars("summary", "test/accuracy") == [(0, pytest.approx(27 / 40))]


def test_lightnings_own_logger_writes_under_out(store, tmp_path):
    logger = LightningLogger(code=Code.of("pytorch_lightning.loggers:CSVLogger"))
    with Tracking([logger], store) as tracking:
        store.metrics(1)({"train_loss": 0.5}, 7)
        planted_run(tmp_path, [12, 15])
    assert tracking.messages == []
    folder = tmp_path / "logs" / store.path.name / "version_0"
    table = pd.read_csv(folder / "metrics.csv").set_index("step")
    assert (table["fold_1/train_loss"][7], table["test/accuracy"][0]) == (0.5, 27 / 40)
    assert "model.id: lda" in (folder / "hparams.yaml").read_text()


def test_a_class_that_is_no_logger_is_refused():
    with pytest.raises(InputError, match="no log_hyperparams"):
        LightningLogger(code=Code.of("fractions:Fraction")).check()


@dataclass(frozen=True)
class Faulty(Logger):
    fault: str
    title = "it"
    patience = 0.5

    def open(self, run, occasion):
        if self.fault == "hangs":
            threading.Event().wait(5)
        raise {"raises": OSError("no space"), "exits": SystemExit(3)}.get(self.fault, OSError())


@pytest.mark.parametrize(
    ("fault", "cause"), [("raises", "OSError: no space"), ("exits", "3"), ("hangs", "no answer")]
)
def test_a_faulty_logger_is_a_message_and_the_others_go_on(store, fault, cause):
    with Tracking([Faulty(fault), CSV()], store) as tracking:
        store.metrics(0)({"train_loss": 0.5}, 1)
    assert tracking.messages[0].startswith(f"The results are stored, but it failed: {cause}")
    assert rows(store) == [[0, 1, 0.5]]


def test_one_of_the_jobs_that_share_a_folder_logs_for_all_until_it_ends(store):
    with Tracking([CSV()], store):
        with Tracking([CSV()], store):
            store.metrics(0)({"train_loss": 0.5}, 1)
            store.metrics(1)({"train_loss": 0.4}, 1)
            wait_until(lambda: len(rows(store)) == 2, seconds=60)
        store.metrics(0)({"train_loss": 0.3}, 2)
        wait_until(lambda: len(rows(store)) == 3, seconds=60)


def test_a_long_backlog_is_thinned_but_keeps_rare_values_and_the_last():
    backlog = [{"step": step, "loss": step} for step in range(5000)] + [{"step": 33, "rare": 1}]
    sent = live_rows({0: backlog})
    assert len(sent) < 510 and sent[-1] == {"step": 4999, "fold_0/loss": 4999}
    assert [row["step"] for row in sent if "fold_0/rare" in row] == [33]
