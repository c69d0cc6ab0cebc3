import mne
import numpy as np
import pandas as pd
import pytest

from bistable_dl.analysis import alertness_index
from bistable_dl.online.tone import Tone
from bistable_dl.studies import Recordings
from bistable_dl.training import load_decoder, make_decoder, save_decoder
from tests.analysis.tones import session
from tests.training.adaptation import networks

NAMES = ["O1", "O2", "P3", "P4", "Pz"]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    signals, onsets = session([1] * 12 + [0] * 12, 200)
    onsets, events = (onsets * 100).round() / 100, ["left", "right"] * 12
    for onset in onsets[::2]:
        signals[0, round(200 * onset) :][:100] += 2e-6 * np.hanning(100)
    raw = mne.io.RawArray(signals, mne.create_info(NAMES, 200, "eeg"))
    raw.set_annotations(mne.Annotations(onsets, 0, events))
    raw.annotations.append(onsets[2] + 0.2, 0.1, "BAD_cough")
    raw.save(path := tmp_path_factory.mktemp("replay") / "one_raw.fif")
    return path


@pytest.fixture
def monitor(cli, tmp_path, monkeypatch):
    """Runs a replay at full speed; returns (the log, what was printed, how many tones)."""
    tones = []
    monkeypatch.setattr(Tone, "play", lambda self: tones.append(1))

    def run(*arguments):
        status, printed = cli("monitor", *arguments, "--speed", 0, f"out={tmp_path}")
        assert status == 0, printed
        return pd.read_csv(printed.split()[-1]), printed, len(tones)

    return run


def test_a_replay_gives_the_offline_g_and_a_tone_for_each_alert(monitor, recording):
    arguments = ["--replay", recording, "--stimulus", "left", "right", "--threshold", 2]
    log, printed, tones = monitor(*arguments)
    raw = mne.io.read_raw(recording)
    onsets = raw.annotations.onset[raw.annotations.description != "BAD_cough"]
    offline = alertness_index(raw.get_data(reject_by_annotation="NaN"), 200, onsets)
    rows = log.query("kind == 'stimulus'")
    np.testing.assert_allclose(rows["g"], offline["g"], atol=1e-12)
    assert tones == rows["alert"].sum() == (offline["g"] < 2).sum() > 0
    assert "Scored 23 of 24 stimuli (1 bad samples)" in printed
    assert "imulated" not in printed


def test_g_falls_below_the_calibrated_threshold_during_the_simulated_distraction(monitor):
    log, printed, _ = monitor("data=alertness", "data.simulation={recovery_seconds:0}")
    start = log.query("event == 'distraction'")["time"].item()
    rows = log.query("kind == 'stimulus'")
    before, during = rows[rows["time"] < start], rows[rows["time"] > start + 40]
    assert during["threshold"].unique() == pytest.approx([before["g"].mean()])
    assert during["g"].mean() < 0.6 * before["g"].mean()
    assert during["alert"].mean() > 0.8
    assert log["simulated"].all()
    assert "simulated data" in printed


def test_the_real_eeglab_recording_replays(monitor, real_data):
    path = real_data / "eeglab" / "eeglab_data.set"
    log, _, _ = monitor("--replay", path, "--stimulus", "square", "--baseline", 100)
    raw = mne.io.read_raw(path)
    onsets = raw.annotations.onset[raw.annotations.description == "square"]
    offline = alertness_index(raw.get_data(NAMES), raw.info["sfreq"], onsets)
    assert offline["g"].count() > 70
    np.testing.assert_allclose(log.query("kind == 'stimulus'")["g"], offline["g"], atol=1e-12)


def saved(recording, path, decoder=None, **settings):
    classes = {"left": "left", "right": "right"}
    study = Recordings(path=str(recording), classes=classes, band=(1, 30), resample=100, **settings)
    trials = study.load()
    save_decoder(path, (decoder or make_decoder("lda")).fit(trials), study, trials, {})
    return path


@pytest.mark.parametrize(("phase", "lookahead"), [("causal", 0), ("zero", 1.8)])
def test_live_predictions_equal_offline_ones_when_the_filters_see_the_same(
    monitor, recording, tmp_path, phase, lookahead
):
    path = saved(recording, tmp_path / "d.bdl", phase=phase)
    log, printed, _ = monitor("--replay", recording, "--decoder", path, "--lookahead", lookahead)
    offline = load_decoder(path).predict(recording)
    live = log.query("kind == 'prediction' and status == 'ok'")
    assert len(live) >= 22
    np.testing.assert_allclose(live["p_left"], offline["p_left"][: len(live)], atol=1e-3)
    assert ("look ahead" in printed) == (phase == "zero")
    assert (log["kind"] == "prediction").sum() == 24


def test_a_wrong_unit_is_pointed_out_with_each_prediction(monitor, recording, tmp_path):
    path = saved(recording, tmp_path / "d.bdl")
    _, printed, _ = monitor("--replay", recording, "--decoder", path, "data.unit=uV")
    assert printed.count("check the unit") == 23


def test_live_alignment_ends_at_the_offline_one(monitor, recording, tmp_path):
    path = saved(recording, tmp_path / "d.bdl", phase="causal", align="euclidean")
    log, printed, _ = monitor("--replay", recording, "--decoder", path)
    last = load_decoder(path).predict(recording)["p_left"].iloc[-1]
    assert log["p_left"].dropna().iloc[-1] == pytest.approx(last, rel=0.01)
    assert "trials so far" in printed


def test_causal_alignment_is_the_same_live_and_offline(monitor, recording, tmp_path):
    path = saved(recording, tmp_path / "d.bdl", phase="causal", align="causal")
    log, printed, _ = monitor("--replay", recording, "--decoder", path)
    live, offline = log["p_left"].dropna(), load_decoder(path).predict(recording)["p_left"]
    np.testing.assert_allclose(live, offline, atol=0.01)
    assert "trials so far" not in printed


def test_a_users_network_runs_only_when_it_is_named(cli, monitor, recording, tmp_path):
    code = f"{networks.__file__}:Small"
    path = saved(recording, tmp_path / "d.bdl", make_decoder(code, optimizer__epochs=1))
    status, printed = cli("monitor", "--replay", recording, "--decoder", path, f"out={tmp_path}")
    assert status == 2
    assert "--model" in printed
    log, _, _ = monitor("--replay", recording, "--decoder", path, "--model", code)
    assert log["p_left"].count() == len(load_decoder(path, model=code).predict(recording))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "left (12), right (12)"),
        (["--stimulus", "left", "--channels", "Oz"], "Oz are not in the signal"),
        (["--eeg", "amplifier"], "this is a replay"),
        (["--stimulus", "left", "--speed", "-1"], "speed=-1"),
        (["model=eegnet"], "does not apply"),
        (["--baseline", "long"], "--baseline"),
    ],
)
def test_mistakes_are_named(cli, recording, tmp_path, arguments, words):
    status, printed = cli("monitor", "--replay", recording, f"out={tmp_path}", *arguments)
    assert status == 2
    assert not list(tmp_path.rglob("*.csv"))
    assert words in printed
