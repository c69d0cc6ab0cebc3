import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from bistable_dl import InputError, simulation
from bistable_dl.io.recording import ReadOptions
from bistable_dl.simulation.head import CENTRE, MEGHead, cortex
from bistable_dl.simulation.sensors import vectorview, yokogawa
from bistable_dl.simulation.waves import Clock
from tests.simulation.small import read, source


@pytest.fixture(scope="module")
def eeg():
    raw = read("necker_eeg", key_trials=40).signals
    return raw, raw.get_data()


@pytest.mark.parametrize(
    ("study", "subjects", "sfreq", "channels"),
    [
        ("necker_eeg", 12, 250, {"eeg": 19, "eog": 2}),
        ("meg_imagery", 4, 1000, {"mag": 102, "grad": 204, "eog": 1, "ecg": 1}),
        ("meg_switch", 11, 1000, {"mag": 160, "eog": 1, "ecg": 1}),
        ("alertness", 20, 250, {"eeg": 19, "eog": 2}),
    ],
)
def test_defaults_have_the_papers_subjects_and_sensors(study, subjects, sfreq, channels):
    sources = getattr(simulation, study)()
    raw = sources[0].read(ReadOptions()).signals
    assert len({s.subject for s in sources}) == subjects
    assert len({s.name for s in sources}) == len(sources)
    assert (raw.info["sfreq"], Counter(raw.get_channel_types())) == (sfreq, channels)


@given(st.lists(st.integers(0, 20), min_size=1, unique=True), st.integers(0, 34000))
def test_any_part_of_a_recording_equals_that_part_of_the_whole(eeg, picks, start):
    raw, whole = eeg
    part = raw.copy().pick(picks).get_data(start=start, stop=start + 700)
    np.testing.assert_array_equal(part, whole[picks, start : start + 700])


def test_a_recording_depends_on_the_seed_and_not_on_the_other_subjects():
    alone = read("necker_eeg").signals.get_data()
    shipped = pickle.loads(pickle.dumps(source("necker_eeg", subjects=5)))
    np.testing.assert_array_equal(shipped.read(ReadOptions()).signals.get_data(), alone)
    other = read("necker_eeg", seed=1).signals.get_data()
    assert abs(np.corrcoef(other[17, :5000], alone[17, :5000])[0, 1]) < 0.3
    assert source("necker_eeg", seed=1).identity() != source("necker_eeg").identity()


def test_eeg_has_a_1_over_f_spectrum_posterior_alpha_and_frontal_blinks(eeg):
    raw, x = eeg
    row = {name: index for index, name in enumerate(raw.ch_names)}
    freqs, power = signal.welch(x, 250, nperseg=500)
    flanks = ((freqs >= 2) & (freqs <= 6)) | ((freqs >= 14) & (freqs <= 20))
    slope = stats.linregress(np.log(freqs[flanks]), np.log(power[row["C3"], flanks])).slope
    assert -1.4 < slope < -0.8
    peak = freqs[8:][power[row["Pz"], 8:].argmax()]
    assert 8 <= peak <= 12
    assert power[row["Pz"], freqs == peak] > 4 * power[row["Fz"], freqs == peak]
    assert 4e-6 < x[row["Cz"]].std() < 20e-6
    with_eog = np.corrcoef(x)[row["VEOG"]]
    assert with_eog[row["Fp1"]] > 0.5 > abs(with_eog[row["O1"]])


def test_meg_carries_the_heartbeat():
    x = read("meg_switch").signals.get_data()
    beats, _ = signal.find_peaks(x[-1], height=6e-4)
    assert 0.6 < np.median(np.diff(beats)) / 200 < 1.3
    assert np.abs(x[:160, beats].mean(axis=1)).max() == pytest.approx(1e-12, rel=0.3, abs=0)


@pytest.mark.parametrize("helmet", [vectorview, yokogawa])
def test_helmets_clear_the_brain_and_see_no_radial_dipole(helmet):
    info = helmet(100)
    places = np.array([ch["loc"][:3] for ch in info["chs"][:-2]])
    places += info["dev_head_t"]["trans"][:3, 3]
    assert np.linalg.norm(places[:, None] - cortex()[::20], axis=-1).min() > 0.025
    up = np.tile(CENTRE + np.array([0, 0, 0.06]), (2, 1))
    radial, tangential = np.abs(MEGHead(info).dipoles(up, [[0, 0, 1], [1, 0, 0]])).max(axis=0)
    assert radial < 1e-6 * tangential


def test_noise_has_unit_variance():
    clock, rng = Clock(250, 100_001), np.random.default_rng(0)
    assert clock.pink(rng, 4).std() == pytest.approx(1, rel=0.05)
    assert clock.rhythm(rng, 20, 3).std() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    ("study", "settings", "message"),
    [
        ("necker_eeg", {"subject": 3}, "Did you mean 'subjects'"),
        ("necker_eeg", {"key_trials": 2.5}, "data.simulation.key_trials"),
        ("necker_eeg", {"key_trials": 0, "voice_trials": 0}, "both 0"),
        ("necker_eeg", {"duplicates": 12}, "below 12"),
        ("meg_imagery", {"effect": -1}, "data.effect"),
        ("meg_switch", {"source": [30, -28, 88]}, "in metres"),
        ("meg_switch", {"source": "abc"}, "in metres"),
        ("alertness", {"subjects": 0}, "data.simulation.subjects"),
    ],
)
def test_impossible_settings_are_named(study, settings, message):
    with pytest.raises(InputError, match=message):
        getattr(simulation, study)(**settings)
