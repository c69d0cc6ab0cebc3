import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from bistable_dl import simulation
from bistable_dl.io.recording import ReadOptions
from tests.simulation.small import SIZES, read, source


def planted(study, **changes):
    """Return the events, and the signal that the changes add to a study without any effect."""
    sizes = {key: changes.pop(key) for key in ("key_trials", "source") if key in changes}
    changed = read(study, **{"effect": 0} | sizes | changes)
    added = changed.signals.get_data() - read(study, 0, **sizes).signals.get_data()
    return changed.events, mne.io.RawArray(added, changed.signals.info, verbose="error")


def class_difference(events, raw, channel):
    """Return left minus right in microvolts, and the times, from -1 to 1 s."""
    x = 1e6 * raw.get_data(channel)[0]
    starts = (250 * events["onset"].shift()).round() - 250
    left, right = (
        np.mean([x[int(start) :][:500] for start in starts[events["event"] == side]], axis=0)
        for side in ("left", "right")
    )
    return left - right, np.arange(-250, 250) / 250


def other_classes(study, events):
    """Return the events with everything changed that says which class a trial has."""
    if study == "meg_switch":
        return events[events["event"] == "block"]
    swap = {"left": "right", "left_hand": "right_hand", "left_leg": "right_leg"}
    events = events.assign(event=events["event"].replace(swap | {v: k for k, v in swap.items()}))
    flipped = {"contrast": 1, "true_type": 3}
    return events.assign(**{key: n - events[key] for key, n in flipped.items() if key in events})


@pytest.mark.parametrize("study", SIZES)
def test_without_effect_the_signal_does_not_know_the_classes(study):
    for effect in (0, 1):
        recording = source(study, effect)
        read_back = recording.read(ReadOptions())
        raw, events = read_back.signals, read_back.events
        other = recording.with_events(other_classes(study, events), raw.n_times).signals
        assert np.array_equal(raw.get_data(), other.get_data()) == (effect == 0)


def test_answers_follow_the_contrast_but_not_timing_or_order():
    sources = simulation.necker_eeg(subjects=6, key_trials=400, voice_trials=0)
    events = pd.concat([s.read(ReadOptions()).events for s in sources]).reset_index()
    answers = events.assign(
        delay=events["onset"].diff(),
        contrast=events["contrast"].shift(),
        pause=events["onset"].shift(-1) - events["onset"].shift(),
    )[events["event"] != "stimulus"]
    left = answers["event"] == "left"
    assert (len(answers), left.mean()) == (6 * 388, 0.5)
    assert left[answers["contrast"] == 0.15].mean() > 0.9
    assert left[answers["contrast"] == 0.85].mean() < 0.1
    for column in ("delay", "pause", "index"):
        sides = answers[column][left].dropna(), answers[column][~left].dropna()
        assert stats.ks_2samp(*sides).pvalue > 0.01
    assert np.mean(left.to_numpy()[1:] == left.to_numpy()[:-1]) == pytest.approx(0.5, abs=0.03)


def test_left_percepts_add_the_papers_two_waves_and_spare_the_eyes():
    events, added = planted("necker_eeg", effect=1)
    for channel in ("O1", "O2"):
        wave, times = class_difference(events, added, channel)
        assert 0.2 < times[wave.argmax()] < 0.4 and 0.6 < times[wave.argmin()] < 0.8
        assert wave.max() > 5 and np.abs(wave[times < -0.05]).max() < 0.01
    assert class_difference(events, added, "Fz")[0].min() < -2
    for channel in ("Fp1", "Fp2", "F7", "F8", "VEOG", "HEOG"):
        assert np.abs(class_difference(events, added, channel)[0]).max() < 0.06 * wave.max()
    doubled = planted("necker_eeg", effect=2)[1]
    np.testing.assert_allclose(doubled.get_data(), 2 * added.get_data(), atol=1e-10)


def test_the_centred_effect_gives_each_class_half_with_opposite_signs():
    events, one_sided = planted("necker_eeg", effect=1)
    x, centred = one_sided.get_data("O1")[0], planted("necker_eeg", effect=1, centred=True)[1]
    starts = (250 * events["onset"].shift()).round()

    def first_wave(signal, side):
        return np.array([signal[int(s) :][50:100].mean() for s in starts[events["event"] == side]])

    left, right = (first_wave(centred.get_data("O1")[0], side) for side in ("left", "right"))
    np.testing.assert_allclose(left, first_wave(x, "left") / 2, rtol=1e-3)
    np.testing.assert_allclose(first_wave(x, "right"), 0, atol=1e-10)
    assert right.mean() == pytest.approx(-left.mean(), rel=0.4)


def test_the_null_with_a_press_differs_from_the_plain_one_only_at_presses():
    events, added = planted("meg_switch", press=1)
    size = np.abs(added.get_data("meg")).max(axis=0)
    presses = events["onset"][events["event"] != "block"].to_numpy()
    distance = np.abs(added.times[:, None] - presses).min(axis=1)
    assert size.max() > 1e-14 and size[distance > 0.3].max() < 1e-3 * size.max()


def test_planted_eye_movement_is_16_microvolts_a_degree_towards_the_answer():
    events, added = planted("necker_eeg", eye_movement=2)
    assert class_difference(events, added, "HEOG")[0].min() == pytest.approx(-64, rel=0.01)
    f7, f8, o1 = (class_difference(events, added, name)[0][360] for name in ("F7", "F8", "O1"))
    assert f7 > 5 and f8 < -5 and abs(o1) < 2


def test_planted_difference_before_the_event_ends_before_it():
    wave, times = class_difference(*planted("necker_eeg", before_event=1), "O1")
    assert wave[times < 0].max() > 10 and not wave[times >= 0].any()


def test_planted_trial_order_and_duplicates():
    events = read("necker_eeg", trial_order=1).events
    assert events["event"][events["event"] != "stimulus"].tolist() == ["left"] * 4 + ["right"] * 4
    sources = simulation.necker_eeg(subjects=3, key_trials=4, voice_trials=0, duplicates=1)
    first, second, third = (s.read(ReadOptions()).signals.get_data(stop=999) for s in sources)
    assert np.array_equal(first, third) and not np.array_equal(first, second)


def test_imagery_is_strongest_over_the_opposite_hemisphere():
    events, added = planted("meg_imagery", effect=1)
    added.pick("grad")
    across = np.array([channel["loc"][0] for channel in added.info["chs"]])
    for limb, onset in zip(events["event"], events["onset"], strict=True):
        power = added.get_data(tmin=onset, tmax=onset + 4).var(axis=1)
        assert (power @ across > 0) == limb.startswith("left")


def test_mne_finds_the_planted_source():
    place = [0.0313, -0.0287, 0.0881]
    _, added = planted("meg_switch", effect=1, source=place)
    x = added.pick("meg").get_data()
    evoked = mne.EvokedArray(x[:, [np.abs(x).max(axis=0).argmax()]], added.info)
    sphere = mne.make_sphere_model((0, 0.01, 0.047), 0.097)
    dipole, _ = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(added.info), sphere)
    assert np.linalg.norm(dipole.pos[0] - place) < 0.002


def test_switch_counts_follow_table_1_and_power_drops_before_a_press():
    recordings = [s.read(ReadOptions()) for s in simulation.meg_switch(runs=3, sfreq=200)]
    events = pd.concat(recording.events for recording in recordings)
    switches = events.groupby(["presentation", "stimulus"]).size() - 2 * 33
    np.testing.assert_allclose(switches, [54, 228, 80, 85, 368, 171], rtol=0.25)

    events, x = recordings[0].events, recordings[0].signals.get_data("meg")
    presses = events["onset"][(events["event"] != "block") & (events["event"].shift() != "block")]
    windows = np.array([x[:, round(200 * press) - 200 :][:, :400] for press in presses])
    freqs, power = signal.periodogram(windows.reshape(-1, 160, 2, 200), 200)
    for low, high in [(13, 30), (30, 48), (52, 80)]:
        before, after = power[..., (freqs >= low) & (freqs < high)].mean(axis=(1, 3)).T
        assert stats.ttest_rel(before, after).statistic < -3


def test_alert_trials_trade_alpha_for_beta_and_follow_motivation_ambiguity_and_distraction():
    recordings = [s.read(ReadOptions()) for s in simulation.alertness()]
    cubes = pd.concat(r.events[r.events["event"] == "stimulus"] for r in recordings)
    share = {
        column: (cubes["true_type"] == 1).groupby(cubes[column]).mean()
        for column in ("cohort", "ambiguity", "distraction")
    }
    assert share["cohort"]["motivated"] > share["cohort"]["unmotivated"] + 0.1
    assert share["ambiguity"]["high"] > share["ambiguity"]["low"] + 0.1
    assert share["distraction"][False] > share["distraction"][True] + 0.4

    cubes, x = recordings[0].events.dropna(), recordings[0].signals.get_data("O1")[0]
    windows = np.array([x[round(250 * onset) - 250 :][:500] for onset in cubes["onset"]])
    freqs, power = signal.periodogram(windows.reshape(-1, 2, 250), 250, "hann")
    alert = cubes["true_type"].to_numpy() == 1
    for (low, high), least, most in [((8, 12), 0, 0.4), ((20, 30), 4, np.inf)]:
        band = power[..., (freqs >= low) & (freqs <= high)].sum(axis=-1)
        ratio = band[:, 1] / band[:, 0]
        assert least < np.median(ratio[alert]) < most
        assert 0.5 < np.median(ratio[~alert]) < 2
