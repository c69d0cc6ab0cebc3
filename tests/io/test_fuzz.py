"""Mutated small files give trials or an InputError: never another error, and never a hang."""

import io
import os
import random
import re
import signal

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from bistable_dl import InputError
from bistable_dl.io.events.log_alignment import align_by_times
from bistable_dl.studies import Recordings
from bistable_dl.studies.pipeline.cutting import cut_recording
from tests.io import cued
from tests.io.builders import write_brainvision, write_edf, write_fif

ROUNDS = int(os.environ.get("BISTABLE_FUZZ_ROUNDS", "12"))
WORDS = [b"", b"-1", b"0", b"1e999", b"nan", b"9" * 12, b'"', b"\n", b",", b"\t", b"\0", b"\xff"]
WORDS += [b"time", b"n/a", b"True", b"1:02", b"2020-01-01", b"\xff\xff\xff\x7f", b"1e-300"]
LOG = pd.DataFrame({"onset": cued.ONSETS, "duration": 0.5, "event": cued.CODES, "rt": 0.4})
LOG = LOG.assign(sample=cued.SAMPLES, block=1)
BY_LOG = {"log": "a_log.*", "log_events": 9}
ARRAYS = {"X": cued.TRIALS.astype("f2"), "y": cued.CODES}
BARE = {"variables": {"signal": "X", "labels": "y"}, "axes": ["trial", "channel", "time"]}


def text(name, content, **keys):
    def write(folder):
        if "log" in keys:
            write_fif(folder / "a_raw.fif", cued.SECONDS, stim={"STI 014": cued.line(9, 3)})
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return name, keys

    return write


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


def brainvision(suffix):
    return lambda folder: (write_brainvision(folder).with_suffix(suffix).name, {})


MARKS = list(zip(cued.ONSETS, map(str, cued.CODES), strict=True))
TABLE = cued.table(marker=cued.line())[:420]
STAMPS = cued.ROWS[:420] / 100
XDF = cued.xdf_stream(2, cued.ONSETS, [str(code) for code in cued.CODES], name="Cues")
XDF = b"XDF:" + XDF + cued.xdf_eeg(STAMPS, cued.SIGNAL.T[:420])
SAMPLES = {
    "signals": text("a.csv", TABLE.to_csv(index=False), unit="uV"),
    "log": text("a_log.csv", LOG.to_csv(index=False), log="a_log.*"),
    "aligned_log": text("a_log.csv", LOG.to_csv(sep=";"), **BY_LOG, label_column="event"),
    "workbook": text("a_log.xlsx", saved(LOG.to_excel), log="a_log.*"),
    "presentation": text(
        "a_log.log", cued.presentation_text(cued.CODES), **BY_LOG, label_column="code"
    ),
    "eprime": text("a_log.txt", cued.eprime_text(), **BY_LOG, label_column="direction"),
    "edf": lambda f: (write_edf(f / "a.edf", cued.electrodes(), events=MARKS).name, {}),
    "fif": lambda f: (write_fif(f / "a_raw.fif", 5, MARKS[:2]).name, {}),
    "vhdr": brainvision(".vhdr"),
    "vmrk": brainvision(".vmrk"),
    "xdf": text("a.xdf", XDF),
    "npz": text("a.npz", saved(lambda f: np.savez(f, **ARRAYS)), **BARE, sfreq=100, unit="uV"),
    "mat": text("a.mat", saved(lambda f: savemat(f, ARRAYS)), **BARE, sfreq=100, unit="uV"),
}


def mutated(content, rng):
    """Headers are at the start, so most changes are."""
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(max(1, min(len(content), rng.choice([300, 1500, len(content)]))))
        word, how = rng.choice(WORDS), rng.randrange(6)
        if how == 0:
            content = content[:at] + bytes([rng.randrange(256)]) + content[at + 1 :]
        elif how == 1:
            content = content[:at] + word + content[at + len(word) :]
        elif how == 2:
            content = content[:at] + re.sub(rb"[\w.]+", lambda _, w=word: w, content[at:], count=1)
        elif how == 3:
            content = content[:at] + content[at + rng.randrange(40) :]
        elif how == 4:
            content = content[: at + rng.randrange(80)] + content[at:]
        elif rng.random() < 0.3:
            content = content[:at]
    return content


class Hung(BaseException):
    """Not an Exception, which a reader would report as an InputError."""


@pytest.fixture
def watchdog():
    def stop(*_):
        raise Hung

    before = signal.signal(signal.SIGVTALRM, stop)
    yield lambda: signal.setitimer(signal.ITIMER_VIRTUAL, 30)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, before)


def count_trials(study):
    count = 0
    for source in study.sources():
        source.files(study)
        recording = source.read(study)
        plan = study.plan(source, recording)
        cut = cut_recording(study, recording, plan, study.trial_window(recording))
        assert not np.isnan(cut.data).any()
        count += len(cut.data)
    return count


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_mutated_file_gives_trials_or_a_refusal(tmp_path, watchdog, kind):
    name, keys = SAMPLES[kind](tmp_path)
    study = Recordings(path=tmp_path, classes={"up": [1, "up"], "down": [2, "down"]}, **keys)
    assert count_trials(study) >= 2
    content = (tmp_path / name).read_bytes()
    for seed in range(ROUNDS):
        (tmp_path / name).write_bytes(mutated(content, random.Random(f"{kind}{seed}")))
        watchdog()
        try:
            count_trials(study)
        except InputError as error:
            assert str(error)
        except BaseException as error:
            error.add_note(f"The seed was {seed}.")
            raise


@pytest.mark.filterwarnings("ignore")
def test_an_infinite_time_in_a_log_matches_no_trigger(watchdog):
    times = 40 + cued.ONSETS
    times[3] = np.inf
    watchdog()
    assert align_by_times(times, cued.ONSETS, 0.05).tolist() == [0, 1, 2, -1, 4, 5, 6, 7]
