"""Real Lab Streaming Layer, confined to loopback by `conftest.lsl_session`."""

import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError
from bistable_dl.analysis import alertness_index
from bistable_dl.online import Entry
from bistable_dl.online.lsl import LiveStreams, Outlet, unit_scale
from tests.analysis.tones import session

NAMES = ["O1", "O2", "P3", "P4", "Pz"]
SFREQ = 100


@pytest.fixture
def lsl(lsl_session):
    return pytest.importorskip("mne_lsl.lsl")


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def eeg_outlet(lsl, names=NAMES, name="amplifier", sfreq=SFREQ):
    info = lsl.StreamInfo(name, "EEG", len(names), sfreq, "float64", name)
    info.set_channel_names(names)
    info.set_channel_units("microvolts")
    return lsl.StreamOutlet(info)


def test_the_monitor_waits_through_a_late_stalled_and_replaced_stream(lsl, lsl_session, tmp_path):
    signals, onsets = session([1] * 9 + [0] * 6, SFREQ)
    onsets, log = onsets.round(2), tmp_path / "log.csv"
    lost_from, lost_to = (round(SFREQ * (onsets[k] + 0.5)) for k in (6, 7))

    def logged(status, count=1):
        assert monitor.poll() is None, monitor.communicate()[0]
        return log.exists() and log.read_text().count(f",{status},") >= count

    command = ["monitor", "--log", log, "--threshold", "2", "--stimulus", "cube", "--no-tone"]
    monitor = subprocess.Popen(
        [sys.executable, "-m", "bistable_dl", *command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    try:
        until(lambda: logged("waiting", 2))
        eeg = eeg_outlet(lsl, ["EEG O1-REF", "o2", *NAMES[2:]])
        assert eeg.get_sinfo().session_id == lsl_session
        markers = lsl.StreamOutlet(lsl.StreamInfo("screen", "Markers", 1, 0, "string", "screen"))
        feedback = lsl.StreamInlet(until(lambda: lsl.resolve_streams(name="bistable-dl"))[0])
        feedback.open_stream(30)
        until(lambda: logged("connected", 2))

        # The session is sent at once, stamped in the past, so it also arrives late.
        start = lsl.local_clock() - 60
        stamps = start + np.arange(signals.shape[1]) / SFREQ
        markers.push_sample(["rest"], start)
        for onset in onsets:
            markers.push_sample(["cube"], start + onset)
        until(lambda: "marker," in log.read_text())
        eeg.push_chunk(signals.T[:lost_from].copy(), stamps[:lost_from])
        until(lambda: logged("ok", 6))
        until(lambda: log.read_text().rpartition("EEG,late")[2].count(",stalled,"))
        del eeg
        eeg = eeg_outlet(lsl, NAMES[::-1])
        until(lambda: logged("connected", 3))
        eeg.push_chunk(signals.T[lost_to:, ::-1].copy(), stamps[lost_to:])
        until(lambda: logged("ok", 13))
        markers.push_sample(["cube"])
        time.sleep(1)
        published = feedback.pull_chunk()[0]
        monitor.send_signal(signal.SIGTERM)
        printed = monitor.communicate(timeout=60)[0]
    finally:
        monitor.kill()
        monitor.wait()

    assert monitor.returncode == 0
    for words in ("s late", "has sent nothing", "'rest' is only logged", "13 of 16"):
        assert words in printed
    rows = pd.read_csv(log).query("kind == 'stimulus'")
    assert rows["status"].tolist() == ["ok"] * 6 + ["gap"] * 2 + ["ok"] * 7 + ["no signal"]
    signals[:, lost_from:lost_to] = np.nan
    offline = alertness_index(signals, SFREQ, onsets)["g"]
    # Each stream's clock is matched separately, which under load can move a marker by a sample.
    np.testing.assert_allclose(rows["g"][:-1], offline, atol=0.05)
    assert published == [["low_alertness"]] * (offline < 2).sum() != []


SENDER = """
import sys
from mne_lsl import lsl
outlet = lsl.StreamOutlet(lsl.StreamInfo("doomed", "EEG", 5, 100, "float32", ""))
sys.stdin.read()
"""


def test_a_sender_that_crashes_is_reported_lost_and_found_again(lsl):
    streams, states = LiveStreams("doomed", "absent"), []

    def pulled():
        states.extend(notice.status for notice in streams.pull().notices if notice.event == "EEG")
        return [state for state in states if state != "stalled"]

    try:
        with subprocess.Popen([sys.executable, "-c", SENDER], stdin=subprocess.PIPE) as sender:
            until(lambda: "connected" in pulled())
            sender.kill()
        until(lambda: "lost" in pulled())
        outlet = eeg_outlet(lsl, list("12345"), "doomed")
        until(lambda: pulled() == ["waiting", "connected", "lost", "connected"])
        outlet.push_sample(np.arange(5.0))
        assert until(lambda: streams.pull().samples.tolist()) == [[0], [1], [2], [3], [4]]
    finally:
        streams.close()


def test_a_prediction_is_published_by_its_class(lsl):
    outlet = Outlet()
    inlet = lsl.StreamInlet(until(lambda: lsl.resolve_streams(name="bistable-dl"))[0])
    inlet.open_stream(30)
    outlet.publish(Entry(kind="stimulus", time=0))
    outlet.publish(Entry(kind="prediction", time=0, predicted="left"))
    received = inlet.pull_sample(30)[0]
    outlet.close()
    assert received == ["prediction/left"]


def test_two_amplifiers_are_not_guessed_between(lsl):
    outlets = [eeg_outlet(lsl, name=name) for name in ("room-1", "room-2")]
    streams = LiveStreams()
    try:
        with pytest.raises(InputError, match=r"'room-1' on .*'room-2' on .*--eeg"):
            until(lambda: streams.pull().layout)
    finally:
        streams.close()
        outlets.clear()


def test_a_sampled_trigger_line_marks_its_changes_and_a_changed_rate_is_waited_out(lsl):
    outlets = [eeg_outlet(lsl, name="cap")]
    outlets.append(lsl.StreamOutlet(lsl.StreamInfo("port", "TTL", 1, SFREQ, "int16", "port")))
    streams, states, markers = LiveStreams("cap", "port"), [], []

    def pulled():
        chunk = streams.pull()
        states.extend(notice.status for notice in chunk.notices)
        markers.extend(name for _, name in chunk.markers)
        return states

    try:
        until(lambda: pulled().count("connected") == 2)
        outlets[1].push_chunk(np.array([[0, 7, 7, 0, 7, 2, 2]], dtype=np.int16).T.copy())
        until(lambda: pulled() and "2" in markers)
        assert markers == ["7", "7", "2"]
        del outlets[0]
        outlets.append(eeg_outlet(lsl, name="cap", sfreq=500))
        until(lambda: "changed" in pulled())
        assert states.count("connected") == 2
    finally:
        streams.close()
        outlets.clear()


@pytest.mark.parametrize(
    ("unit", "scale"),
    [("microvolts", 1e-6), ("µV", 1e-6), ("-6", 1e-6), ("V", 1), ("fT", 1e-15), ("counts", np.nan)],
)
def test_units_are_read_as_streams_spell_them(unit, scale):
    assert unit_scale(unit) == pytest.approx(scale, nan_ok=True, abs=0)
