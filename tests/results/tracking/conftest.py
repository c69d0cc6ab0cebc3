import pytest

from bistable_dl.results.tracking import relay
from bistable_dl.results.tracking.wandb_logger import process, session
from tests.results.tracking.server import Server


@pytest.fixture(autouse=True)
def own_home(tmp_path_factory, monkeypatch):
    """No login, no settings and no memory of earlier failures."""
    for name in ("HOME", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path_factory.getbasetemp() / "home"))
    for name in ("NETRC", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_PROJECT"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(session, "_unreachable", [])
    monkeypatch.setattr(relay, "INTERVAL_SECONDS", 0.05)


@pytest.fixture(scope="module")
def _server():
    with Server() as server:
        yield server
        process.end_idle()


@pytest.fixture
def server(_server, monkeypatch):
    """The one server of a module, emptied, so that its tests share a sender."""
    _server.reset()
    for name, value in _server.environment().items():
        monkeypatch.setenv(name, value)
    return _server
