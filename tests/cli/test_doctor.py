import errno
import fcntl
import shutil

import pytest

from bistable_dl.cli.doctor import fits, machine
from bistable_dl.training import gpus
from tests.results.tracking.server import Server
from tests.training.other_device import other_device


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch, tmp_path):
    """Never ask a scheduler or a server that the test did not set up."""
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: None if name[0] == "s" else which(name))
    monkeypatch.setenv("HOME", str(tmp_path))


def test_a_sound_machine_passes_with_a_fit_on_each_device_and_nothing_left(cli, tmp_path):
    (place := tmp_path / "place").mkdir()
    with other_device():
        status, printed = cli("doctor", f"out={place / 'runs'}", f"cache={place}")
    assert status == 0, printed
    assert printed.count("keeps a second process out") == 2 and "cuda:0: Stand-in" in printed
    assert printed.count("on cuda: probabilities differ") == 2 and not list(place.iterdir())


def test_a_device_that_computes_otherwise_is_a_problem(monkeypatch):
    def predict(fit, kind, train, test):
        return abs(test.y[:, None] - [[1, 0]]) * (1 if kind == "cpu" else 0.5)

    monkeypatch.setattr(fits, "_predict", predict)
    with other_device():
        assert [level for level, _ in fits.compare_devices()] == ["ok", "PROBLEM"] * 2


def test_problems_are_named_and_set_the_status(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_GPUS", "0")
    monkeypatch.setenv("WANDB_MODE", "disabled")
    monkeypatch.setattr(machine, "cuda_problem", lambda: "the driver is too old")
    monkeypatch.setattr(machine.metadata, "requires", lambda name: ["wandb>=99"])
    (tmp_path / "file").touch()
    status, printed = cli("doctor", f"out={tmp_path / 'file' / 'runs'}", "--no-fits")
    assert status == 1 and "Problems found: 3" in printed
    for words in ("driver is too old", "Cannot write", "pip install 'wandb>=99'"):
        assert words in printed
    assert gpus.gpu_grant() in printed and cli("doctor", "model=lda")[0] == 2


def test_a_folder_without_flock_is_noted(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert any(level == "note" and "No flock" in text for level, text in machine.folder(tmp_path))


def test_a_login_is_tried_on_the_server(monkeypatch):
    with Server() as server:
        for name, value in server.environment().items():
            monkeypatch.setenv(name, value)
        ((level, text),) = machine.wandb()
    assert level == "ok" and server.url in text and any("Viewer" in c for c in server.calls)
