"""Faults in users' recordings give the clean result, a counted drop, or a message."""

import mne
import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError
from tests.studies.builders import CHANNELS, EVENTS, drops, make_raw, notes, save, study, windows

ONSETS = [onset for onset, _ in EVENTS]


def test_trials_are_the_files_own_samples_with_the_end_excluded(tmp_path):
    raw = make_raw()
    save(tmp_path, raw)
    trials = study(tmp_path, tmin=-0.2, tmax=0.5).load()
    np.testing.assert_array_equal(trials.data, windows(raw, np.subtract(ONSETS, 0.2), 70))
    assert list(trials.table["label"]) == [name for _, name in EVENTS]
    np.testing.assert_allclose(trials.table["onset"], ONSETS)
    assert trials.tmin == -0.2 and not trials.provenance.simulated


def test_a_file_that_lacks_an_event_type_keeps_the_studys_classes(tmp_path):
    save(tmp_path, make_raw([(2, "b"), (5, "b")]), "01")
    save(tmp_path, make_raw([(2, "a"), (5, "b")]), "02")
    trials = study(tmp_path, classes={"yes": "b", "no": "a"}).load()
    assert trials.classes == ("yes", "no") and trials.y.tolist() == [0, 0, 1, 0]
    assert "Subjects who lack a class: 01" in notes(trials)


def test_a_subject_without_trials_is_named_and_the_others_go_on(tmp_path):
    save(tmp_path, make_raw([(2, "rest")], channels=["O1"], sfreq=50), "01")
    save(tmp_path, make_raw(), "02")
    save(tmp_path, make_raw([(19.9, "left")]), "03")
    trials = study(tmp_path).load()
    assert trials.subjects == ["02"]
    assert "without trials: 01" in notes(trials) and "all dropped: 03" in notes(trials)


def test_subjects_stay_text_in_natural_order(tmp_path):
    for subject in ("10", "2", "01", "1"):
        save(tmp_path, make_raw(), subject)
    for trials in (study(tmp_path).load(), study(tmp_path).load()):
        assert list(trials.table["subject"].unique()) == ["01", "1", "2", "10"]


@pytest.mark.parametrize(
    "keys", [{"classes": {"l": "T1", "r": "T2"}}, {"classes": ["left", "T2"]}, {"classes": None}]
)
def test_events_that_are_not_there_are_answered_with_those_that_are(tmp_path, keys):
    save(tmp_path, make_raw())
    with pytest.raises(InputError, match=r"data\.classes.*left \(3\), right \(2\)"):
        study(tmp_path, **keys).load()


@pytest.mark.parametrize("rate", [None, 50, 128])
def test_events_stay_in_place_when_the_recording_starts_late_and_is_resampled(tmp_path, rate):
    raw = make_raw(first_samp=1234, sfreq=200.0)
    raw._data[:] = 1e-5 * np.cos(2 * np.pi * (raw.times - 0.5))
    for onset in ONSETS:
        raw._data += 1e-4 * np.exp(-0.5 * ((raw.times - onset - 0.5) / 0.05) ** 2)
    save(tmp_path, raw)
    trials = study(tmp_path, resample=rate).load()
    np.testing.assert_allclose(trials.times[trials.data.argmax(axis=-1)], 0.5)


def test_a_repeated_marker_is_one_trial_and_a_contradicting_one_is_refused(tmp_path):
    path = save(tmp_path, make_raw([*EVENTS, (2.0, "L")]))
    trials = study(tmp_path, classes={"left": ["left", "L"], "right": "right"}).load()
    assert len(trials) == 5 and drops(trials) == ["duplicate marker"]
    with pytest.raises(InputError, match=rf"{path.stem}.*At 2\.000 s.*data\.classes"):
        study(tmp_path, classes={"left": "left", "right": ["right", "L"]}).load()


def test_ids_and_log_rows_survive_every_drop(tmp_path):
    events = [(0.2, "right"), *EVENTS, (19.6, "right")]
    path = save(tmp_path, make_raw([*events, (8.2, "BAD_muscle", 0.1)]))
    log = pd.DataFrame(events, columns=["onset", "trial_type"]).assign(duration=0, row=range(7))
    log.to_csv(path.with_name("sub-01_raw_events.tsv"), sep="\t", index=False)
    whole = study(tmp_path, tmin=0, tmax=0.1).load().table.set_index("trial")
    trials = study(tmp_path, tmin=-0.5, tmax=1).load()
    assert whole["row"].tolist() == list(range(7)) and trials.table["row"].tolist() == [1, 2, 4, 5]
    assert whole["row"][trials.table["trial"]].tolist() == [1, 2, 4, 5]
    assert whole["row"][trials.provenance.dropped["trial"]].tolist() == [0, 3, 6]
    outside = "outside the recording"
    assert drops(trials) == [outside, "bad span (BAD_muscle)", outside]


def test_bad_spans_drop_the_trials_that_mne_drops(tmp_path):
    spans = [(1.5, "BAD_a", 0.5), (5.99, "bad b", 0.5), (9.0, "BAD_c", 1), (10, "BAD_d", 3)]
    raw = make_raw(EVENTS + spans, first_samp=500)
    save(tmp_path, raw)
    events, names = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, names, 0, 0.99, baseline=None, preload=True)
    assert len(epochs) == 3
    np.testing.assert_array_equal(study(tmp_path, classes=["left"]).load().data, epochs.get_data())


def test_nan_costs_only_the_trials_that_touch_it(tmp_path):
    raw = make_raw()
    raw._data[3, 820:880] = np.nan
    save(tmp_path, raw)
    trials = study(tmp_path, band=[1, 30]).load()
    assert drops(trials) == ["NaN in the signal"] and np.isfinite(trials.data).all()
    after = mne.filter.filter_data(raw.get_data()[:, 880:], 100, 1, 30)
    np.testing.assert_allclose(trials.data[2], after[:, 220:320], atol=1e-10)


def test_a_filter_does_not_reach_across_a_gap(tmp_path):
    raw = make_raw([*EVENTS, (6.1, "BAD_gap", 0), (11.5, "BAD_gap", 0)])
    raw._data[:, 610:] += 0.01
    save(tmp_path, raw)
    trials = study(tmp_path, band=[1, None]).load()
    assert drops(trials) == ["bad span (BAD_gap)"] and np.abs(trials.data).max() < 1e-4


def test_channels_are_matched_by_name_not_position(tmp_path):
    save(tmp_path, make_raw(), "01")
    save(tmp_path, make_raw(channels=CHANNELS[::-1]), "02")
    trials = study(tmp_path).load()
    np.testing.assert_array_equal(trials.data[:5], trials.data[5:])


def test_different_caps_meet_on_their_common_channels_before_averaging(tmp_path):
    save(tmp_path, make_raw(), "01")
    path = save(tmp_path, make_raw(channels=[*CHANNELS[1:], "O1"]), "02")
    trials = study(tmp_path, reference="average").load()
    assert trials.ch_names == CHANNELS[1:] and "Left out Fp1, O1" in notes(trials)
    np.testing.assert_allclose(trials.data[:5], trials.data[5:], atol=1e-11)
    with pytest.raises(InputError, match=rf"(?s){path.stem}.*Fp1"):
        study(tmp_path, channels=["Fp1", "Cz"]).load()


def test_caps_with_nothing_in_common_are_refused(tmp_path):
    save(tmp_path, make_raw(), "01")
    save(tmp_path, make_raw(channels=["O1", "O2"]), "02")
    with pytest.raises(InputError, match=r"sub-02.*none of the channels"):
        study(tmp_path).load()


def test_mixed_rates_are_named_with_the_way_out(tmp_path):
    save(tmp_path, make_raw(sfreq=160), "01")
    save(tmp_path, make_raw(sfreq=128), "02")
    with pytest.raises(InputError, match=r"sub-01.*160 Hz.*sub-02.*128 Hz.*data\.resample=128"):
        study(tmp_path).load()
    assert study(tmp_path, resample=128).load().data.shape == (10, 8, 128)


@pytest.mark.parametrize("fault", ["marked", "flat", "nan"])
def test_a_bad_channel_is_interpolated_as_mne_does(tmp_path, fault):
    raw = make_raw().set_montage("fsaverage_1020")
    expected = raw.copy()
    expected.info["bads"] = ["Cz"]
    expected.interpolate_bads(origin=(0, 0, 0.04))
    if fault == "marked":
        raw.info["bads"] = ["Cz"]
    else:
        raw._data[3] = 2e-3 if fault == "flat" else np.nan
    save(tmp_path, raw)
    trials = study(tmp_path, channels=["Cz", "C3"]).load()
    np.testing.assert_allclose(trials.data, windows(expected, ONSETS, picks=[3, 2]), atol=1e-9)
    assert "Interpolated the bad or flat channels Cz" in notes(trials)


@pytest.mark.parametrize(
    ("name", "rule", "kept"), [("Cz", "drop", 8), ("X7", "interpolate", 8), ("Cz", "keep", 9)]
)
def test_a_bad_channel_that_is_not_repaired_leaves_the_whole_study(tmp_path, name, rule, kept):
    raw = make_raw(channels=[*CHANNELS, "X7"])
    save(tmp_path, raw, "01")
    raw.info["bads"] = [name]
    save(tmp_path, raw, "02")
    trials = study(tmp_path, bad_channels=rule).load()
    assert trials.data.shape == (10, kept, 100) and (name in trials.ch_names) == (rule == "keep")


def test_a_dead_recording_loses_its_trials_and_not_the_studys_channels(tmp_path):
    raw = make_raw()
    save(tmp_path, raw, "01")
    raw._data[1:] = 0
    save(tmp_path, raw, "02")
    trials = study(tmp_path).load()
    assert trials.data.shape == (5, 8, 100) and "bad or flat" in drops(trials)[0]


def make_epochs(tmin=-0.5):
    raw = make_raw()
    events, names = mne.events_from_annotations(raw)
    return mne.Epochs(raw, events, names, tmin, 0.99, baseline=None, preload=True)


def test_epoched_files_give_their_own_window_and_classes_or_a_part_of_it(tmp_path):
    epochs = make_epochs()
    save(tmp_path, epochs)
    whole = study(tmp_path, classes=None).load()
    assert whole.classes == ("left", "right") and whole.tmin == -0.5
    np.testing.assert_array_equal(whole.data, epochs.get_data())
    part = study(tmp_path, classes=["right"], tmin=0, tmax=0.5).load()
    np.testing.assert_array_equal(part.data, epochs["right"].get_data(tmin=0, tmax=0.5))
    with pytest.raises(InputError, match=r"from -0\.5 to 1 s.*data\.tmin"):
        study(tmp_path, tmax=2).load()


def test_an_epoch_with_nan_is_dropped_and_the_others_are_filtered_without_it(tmp_path):
    epochs = make_epochs()
    save(tmp_path, epochs, "01")
    epochs._data[1, 2, 70] = np.nan
    save(tmp_path, epochs, "02")
    trials = study(tmp_path, band=[1, 20], resample=50).load()
    assert drops(trials) == ["NaN in the signal"]
    np.testing.assert_allclose(trials.data[5:], trials.data[[0, 2, 3, 4]], atol=1e-11)


def test_epoched_files_with_different_windows_are_refused(tmp_path):
    save(tmp_path, make_epochs(), "01")
    save(tmp_path, make_epochs(tmin=-0.2), "02")
    with pytest.raises(InputError, match=r"-0\.5 to 1 s.*-0\.2 to 1 s"):
        study(tmp_path).load()


def test_a_window_that_no_trial_fits_says_why(tmp_path):
    save(tmp_path, make_raw())
    with pytest.raises(InputError, match="5 dropped for 'outside the recording'"):
        study(tmp_path, tmax=3000).load()
