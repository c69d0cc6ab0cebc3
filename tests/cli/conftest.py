import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np
import psutil
import pytest

from tests.toy import toy_trials

ROOT = Path(__file__).parents[2]


def write_study(folder, trials):
    folder.mkdir()
    for subject in trials.subjects:
        own = trials.select(trials.table["subject"] == subject)
        events = np.c_[100 * np.arange(len(own)), np.zeros(len(own), int), own.y + 1]
        epochs = mne.EpochsArray(own.data, own.info, events, event_id={"left": 1, "right": 2})
        epochs.save(folder / f"sub-{subject}-epo.fif")
    classes = "data.classes={left:left,right:right}"
    return ["data=recordings", f"data.path={folder}", classes, "data.tmin=0", "data.tmax=1"]


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Overrides for a study of 6 subjects on disk, with a weak effect."""
    trials = toy_trials(subjects=6, effect=0.4)
    return [*write_study(tmp_path_factory.mktemp("study") / "my data (é)", trials), "logger=none"]


@pytest.fixture
def diary(tmp_path):
    (tmp_path / "diary").mkdir()
    return tmp_path / "diary"


@pytest.fixture
def probe(study, diary, tmp_path):
    """Arguments that train the probe decoder on that study into tmp_path/out."""
    own = [f"--config-dir={Path(__file__).parent / 'conf'}", "model=probe", f"model.diary={diary}"]
    return ["train", *own, *study, f"out={tmp_path / 'out'}"]


@pytest.fixture
def start():
    """Start `bistable-dl` as a process, in a process group of its own."""
    started = []

    def run(*arguments, **variables):
        process = subprocess.Popen(
            [sys.executable, "-m", "bistable_dl", *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": str(ROOT)} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            # A shell's background job ignores SIGINT, and its children would inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield run
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


def wait_until(condition, process=None, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def finish(process, status=0):
    printed = process.communicate(timeout=600)[0]
    assert process.returncode == status, printed
    return printed


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False
