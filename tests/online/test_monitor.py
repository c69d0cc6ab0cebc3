import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.analysis import alertness_index
from bistable_dl.online import Monitor, MonitorSettings
from bistable_dl.online.health import Health
from tests.analysis.tones import session

NAMES = ["O1", "O2", "P3", "P4", "Pz"]
SFREQ = 100


def stream(signals, onsets, size=25, stamps=None, marker_delay=0.0, **settings):
    """Feed a monitor in chunks, and return its entries as a table."""
    entries = []
    monitor = Monitor(entries.append, MonitorSettings(**settings))
    monitor.attach(NAMES, SFREQ)
    stamps = np.arange(signals.shape[1]) / SFREQ if stamps is None else stamps
    due = np.searchsorted(stamps, np.add(onsets, marker_delay)).clip(max=len(stamps) - 1) // size
    for number, start in enumerate(range(0, len(stamps), size)):
        markers = [(onsets[k], "stimulus") for k in np.flatnonzero(due == number)]
        monitor.feed(signals[:, start : start + size], stamps[start : start + size], markers)
    monitor.finish()
    return pd.DataFrame(entries)


@given(st.integers(1, 700), st.sampled_from([-3.0, 0.0, 0.3, 20.0]))
@example(1, 0.0)
@example(10**6, 0.0)
def test_streaming_g_equals_offline_g_whatever_the_chunk_size_and_marker_delay(size, delay):
    signals, onsets = session([1, 0, 1] * 9, SFREQ)
    signals[2, 3010:3020] = np.nan
    onsets[4] = 14.005  # midway between two samples
    onsets = [0.5, *onsets, signals.shape[1] / SFREQ - 0.5]
    offline = alertness_index(signals, SFREQ, onsets)
    live = stream(signals, onsets, size, marker_delay=delay).rename(columns={"time": "onset"})
    assert offline["g"].count() == 21
    pd.testing.assert_frame_equal(live[offline.columns], offline, check_exact=True)


def test_the_threshold_is_the_baselines_mean_and_alerts_follow_a_lapse():
    signals, onsets = session([1] * 20 + [0] * 8 + [1] * 8, SFREQ)
    table = stream(signals, onsets, baseline=50, margin=5)
    rows = table[table["kind"] == "stimulus"].reset_index()
    calibrating = rows["time"] < onsets[0] + 50
    baseline = rows["g"][calibrating]
    assert rows["threshold"].isna().equals(calibrating)
    assert table["threshold"].dropna().unique() == pytest.approx(
        [baseline.mean() - 5 * baseline.std()]
    )
    assert (table["kind"] == "threshold").sum() == 1
    assert rows.index[rows["alert"]].tolist() == list(range(20, 33))


def test_a_baseline_without_enough_values_is_prolonged():
    rows = stream(*session([1] * 10, SFREQ), baseline=1).query("kind == 'stimulus'")
    assert rows["threshold"].isna().tolist() == [True] * 8 + [False] * 2


def test_stimuli_that_cannot_be_scored_say_why_and_the_rest_go_on():
    signals, onsets = session([1] * 12, SFREQ)
    stamps = np.arange(signals.shape[1]) / SFREQ
    signals[:, abs(stamps - onsets[1]) < 1.2] = 3.0
    signals[0, abs(stamps - onsets[2]) < 0.1] = np.inf
    kept = (stamps < onsets[4] + 0.5) | (stamps > onsets[6] - 0.5)
    table = stream(signals[:, kept], [*onsets, 99.0], stamps=stamps[kept])
    faults = ["flat signal", "bad samples", "ok", "gap", "gap", "gap"]
    assert table["status"].tolist() == ["ok", *faults, *["ok"] * 5, "no signal"]
    assert table["number"].tolist() == list(range(1, 14))
    assert table["g"].dropna().tolist() == pytest.approx([5, 5], abs=0.3)


def test_jitter_in_the_time_stamps_is_not_a_gap():
    signals, onsets = session([1] * 8, SFREQ)
    stamps = np.arange(signals.shape[1]) / SFREQ
    stamps += (
        np.random.default_rng(0).uniform(0, 0.04, len(stamps) // 10 + 1).repeat(10)[: len(stamps)]
    )
    assert stream(signals, onsets, stamps=stamps)["g"].iloc[-1] == pytest.approx(5, abs=0.3)


def test_a_marker_that_comes_after_its_signal_is_forgotten_is_reported():
    signals, onsets = session([1] * 20, SFREQ)
    assert stream(signals, onsets[:1], marker_delay=45)["status"].tolist() == ["late marker"]


def test_stimuli_do_not_pile_up_while_there_is_no_signal():
    entries = []
    monitor = Monitor(entries.append)
    for second in range(0, 1000, 10):
        monitor.feed([], [], [(second, "stimulus")])
    assert [entry.time for entry in entries] == list(range(0, 630, 10))


def test_memory_does_not_grow_with_the_signal():
    monitor = Monitor(lambda entry: None, MonitorSettings(baseline=60))
    monitor.attach(NAMES, SFREQ)
    noise, used = np.random.default_rng(0).normal(size=(5, 6 * SFREQ)), {}
    tracemalloc.start()
    try:
        for second in range(0, 3600, 6):
            monitor.feed(noise, second + np.arange(6 * SFREQ) / SFREQ, [(second + 2, "stimulus")])
            if second in (600, 3594):
                used[second] = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    # Keeping the signal would take 14 MB.
    assert used[3594] - used[600] < 200_000


def test_each_change_of_a_streams_health_is_reported_once():
    health = Health(0)
    arrivals = [
        (1, 0.9),
        (2, None),
        (3.5, None),
        (9, None),
        (10, 3),
        (11, 10.2),
        (12, 11.9),
        (13, 99),
    ]
    states = [(health.update(*arrival) or [None])[0] for arrival in arrivals]
    assert states == [None, None, "stalled", None, "late", None, "flowing", "ahead"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Monitor(print).attach(["O1", "Cz"], 250), "O2, P3, P4, Pz are not"),
        (lambda: Monitor(print).attach(NAMES, 50), "at least 60"),
        (lambda: Monitor(print).feed(np.ones((5, 1)), [0]), "attach"),
        (lambda: MonitorSettings(stimulus="cube"), "list"),
        (lambda: MonitorSettings(threshold=float("nan")), "threshold"),
    ],
)
def test_impossible_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
