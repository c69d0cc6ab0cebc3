import logging
import os
from pathlib import Path

os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    WANDB_SILENT="true",
    MNE_LOGGING_LEVEL="ERROR",
    MPLBACKEND="Agg",
    HF_HUB_OFFLINE="1",
)
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """The default cache folder, kept away from the user's own."""
    folder = tmp_path_factory.mktemp("cache")
    os.environ["BISTABLE_CACHE"] = str(folder)
    return folder


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("BISTABLE_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real recordings are absent; set BISTABLE_TEST_DATA")
    return folder.resolve()


@pytest.fixture
def cli(capsys):
    """Run `bistable-dl` in this process; returns (exit status, all that it printed)."""
    from bistable_dl.cli import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    yield run
    logging.disable(logging.NOTSET)
