"""Each preprocessing key, from the file to the trials."""

import dataclasses
import json

import mne
import numpy as np
import pytest

from bistable_dl import InputError
from bistable_dl.studies import Study
from tests.studies.builders import CHANNELS, EVENTS, drops, make_raw, notes, save, study, windows

ONSETS = [onset for onset, _ in EVENTS]


@pytest.mark.parametrize("reference", ["average", ["P3", "P4"]])
def test_filter_reference_and_baseline_equal_mnes(tmp_path, reference):
    raw = make_raw([(t + 6, name) for t, name in EVENTS], sfreq=250, seconds=30)
    save(tmp_path, raw)
    keys = {"band": [1, 100], "notch": 50, "reference": reference, "baseline": [-0.2, 0]}
    trials = study(tmp_path, tmin=-0.2, tmax=1, **keys).load()
    raw.filter(1, 100).notch_filter([50, 100]).set_eeg_reference(reference)
    epochs = mne.Epochs(raw, None, None, -0.2, 0.996, baseline=(-0.2, -0.004))
    np.testing.assert_allclose(trials.data, epochs.get_data(), atol=1e-10)
    assert (trials.info["highpass"], trials.info["lowpass"]) == (1, 100)


def test_a_reference_need_not_be_among_the_channels_kept(tmp_path):
    raw = make_raw()
    save(tmp_path, raw)
    trials = study(tmp_path, channels=["C3"], reference="Cz").load()
    expected = windows(raw, ONSETS, picks=["C3"]) - windows(raw, ONSETS, picks=["Cz"])
    np.testing.assert_allclose(trials.data, expected, atol=1e-11)


def test_amplitude_rejection_looks_at_kept_channels_and_at_eog_when_asked(tmp_path):
    raw = make_raw(channels=[*CHANNELS, "VEOG"], types=["eeg"] * 8 + ["eog"])
    raw._data[0, 250] = raw._data[8, 850] = 5e-4
    save(tmp_path, raw)
    assert drops(study(tmp_path, reject=2e-4).load()) == ["eeg above data.reject"]
    assert drops(study(tmp_path, reject=2e-4, channels=["Cz"]).load()) == []
    both = study(tmp_path, reject={"eeg": 2e-4, "eog": 2e-4}).load()
    assert both.table["onset"].tolist() == [5, 11, 14] and both.ch_names == CHANNELS


def test_mixed_sensor_types_are_scaled_by_type(tmp_path):
    raw = make_raw(channels=["MEG0111", "MEG0112", "Cz"], types=["mag", "grad", "eeg"])
    raw._data *= np.array([[5e-8], [1e-6], [2]])
    save(tmp_path, raw)
    np.testing.assert_allclose(study(tmp_path).load().data.std(axis=(0, 2)), 1, rtol=0.1)
    np.testing.assert_allclose(study(tmp_path, channels="mag").load().data.std(), 5e-13, rtol=0.1)
    with pytest.raises(InputError, match="limit per type"):
        study(tmp_path, reject=1e-4).load()


def test_ocular_correction_without_eog_is_refused_unless_automatic(tmp_path):
    save(tmp_path, make_raw())
    with pytest.raises(InputError, match=r"data\.eog"):
        study(tmp_path, ocular="orthogonal").load()
    assert "no ocular correction" in notes(study(tmp_path, ocular="auto").load())


def test_alignment_whitens_each_subject_by_their_own_trials_and_says_so(tmp_path):
    for subject, run, gain in [("01", 1, 1), ("01", 2, 3), ("02", 1, 10)]:
        raw = make_raw(seed=gain)
        raw._data[:] = gain * (raw._data + raw._data[0])
        save(tmp_path, raw, subject, f"_run-{run}")
    trials = study(tmp_path, align="euclidean").load()
    for x in (trials.data[:10], trials.data[10:]):
        np.testing.assert_allclose(np.mean(x @ x.swapaxes(1, 2), 0) / 100, np.eye(8), atol=1e-4)
    assert trials.data[5:10].std() > 2 * trials.data[:5].std()
    assert trials.provenance.uses_test_signals and "test subjects included" in notes(trials)
    assert not study(tmp_path).load().provenance.uses_test_signals


def test_one_subjects_signal_changes_no_trial_of_another(tmp_path):
    keys = {"band": [1, 30], "reference": "average", "ica": "blinks", "align": "euclidean"}
    save(tmp_path, make_raw(), "01")
    save(tmp_path, make_raw(seed=1), "02")
    before = study(tmp_path, **keys).load()
    save(tmp_path, make_raw(seed=2), "02")
    after = study(tmp_path, **keys).load()
    np.testing.assert_array_equal(before.data[:5], after.data[:5])
    assert not np.array_equal(before.data[5:], after.data[5:])


def test_ica_removes_blinks_from_a_few_channels_by_using_all_and_says_so(tmp_path):
    clean = make_raw(seconds=60)
    clean._data[:] = np.random.default_rng(0).standard_normal((8, 5)) @ clean._data[:5]
    raw = clean.copy()
    centres = np.array([*ONSETS, 22, 31, 37, 48, 55]) + 0.5
    blinks = np.exp(-0.5 * ((raw.times[:, None] - centres) / 0.08) ** 2).sum(axis=1)
    raw._data += 5e-4 * np.array([1, 1, 0.3, 0.3, 0.3, 0.1, 0.1, 0.1])[:, None] * blinks
    save(tmp_path, raw)
    trials = study(tmp_path, channels=["Fp1", "Cz"], band=[1, None], ica="blinks").load()
    expected = windows(clean.filter(1, None), ONSETS, picks=["Fp1", "Cz"])
    assert np.abs(trials.data - expected).max() < 2e-5
    assert trials.provenance.uses_test_signals and "1 for blinks" in notes(trials)


def test_continuous_recordings_hold_the_samples_that_trials_are_cut_from(tmp_path):
    raw = make_raw()
    raw._data[:, 1800:1900] = np.nan
    save(tmp_path, raw)
    settings = study(tmp_path, band=[1, 20], resample=50, channels=["C3", "C4"])
    ((source, recording),) = settings.continuous()
    cut = windows(recording.signals, recording.events["onset"], 50)
    np.testing.assert_array_equal(cut, settings.load().data)
    marks = recording.signals.annotations
    assert (source.subject, marks.onset.tolist(), marks.duration.tolist()) == ("01", [18], [1])


@pytest.fixture
def trained(tmp_path):
    save(tmp_path, make_raw())
    settings = study(tmp_path, classes={"z": "right", "a": "left"}, band=[1, 20], baseline="mean")
    trials = settings.load()
    text = json.dumps(settings.recipe(trials), sort_keys=True)
    assert str(tmp_path) not in text
    return settings, trials, Study.from_recipe(json.loads(text))


def test_a_recipe_prepares_a_file_or_a_raw_as_the_study_did(trained):
    settings, trials, rebuilt = trained
    reordered = make_raw(channels=["O1", *CHANNELS[::-1]])
    for recording in (settings.sources()[0], reordered):
        new = rebuilt.trials_from(recording, trials.ch_names)
        np.testing.assert_allclose(new.data, trials.data, atol=1e-11)
        assert new.classes == ("z", "a") and new.y.tolist() == trials.y.tolist()
    np.testing.assert_array_equal(reordered.get_data("Cz"), make_raw().get_data("Cz"))
    assert rebuilt.trials_from(make_raw(sfreq=250), trials.ch_names).n_times == 100
    with pytest.raises(InputError, match="Fp1"):
        rebuilt.trials_from(make_raw(channels=CHANNELS[1:]), trials.ch_names)


def test_a_recipe_slides_along_a_recording_without_events(trained):
    _, trials, rebuilt = trained
    with pytest.raises(InputError, match="give a step"):
        rebuilt.trials_from(make_raw([]), CHANNELS)
    slid = rebuilt.trials_from(make_raw([]), CHANNELS, step=0.5)
    assert slid.table["onset"].tolist() == [i / 2 for i in range(39)] and set(slid.y) == {-1}
    np.testing.assert_array_equal(slid.data[4], trials.data[0])
    one = rebuilt.trials_from(make_raw([]), CHANNELS, onsets=[5.0])
    np.testing.assert_array_equal(one.data[0], trials.data[1])


def test_a_recipe_labels_from_a_log_where_there_is_one_and_does_without_it(tmp_path):
    cubes = make_raw([(2, "cube"), (5, "cube"), (8, "cube")])
    save(tmp_path / "old", cubes).with_name("sub-01.csv").write_text("key\nright\nleft\nright\n")
    save(tmp_path / "new", cubes)
    settings = study(tmp_path / "old", log="*.csv", stimulus="cube", answer_column="key")
    rebuilt = Study.from_recipe(settings.recipe(settings.load()))
    assert rebuilt.trials_from(settings.sources()[0], CHANNELS).y.tolist() == [1, 0, 1]
    for recording in (study(tmp_path / "new").sources()[0], cubes):
        assert rebuilt.trials_from(recording, CHANNELS).y.tolist() == [-1, -1, -1]


@pytest.mark.parametrize("change", [{"kind": "os.system"}, {"colour": "red"}, {"band": "wide"}])
def test_a_recipe_with_an_unknown_kind_or_key_is_refused(trained, change):
    with pytest.raises(InputError):
        Study.from_recipe({**trained[0].recipe(), **change})


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("band", [40, 1]),
        ("band", 40),
        ("band", ["a", 2]),
        ("tmax", -1),
        ("resample", 0),
        ("notch", [50, 51]),
        ("classes", "left"),
        ("classes", {"left": None}),
        ("channels", []),
        ("reject", 150),
        ("reject", {"meg": 1e-12}),
        ("ica", True),
        ("align", "riemann"),
        ("baseline", [0, -1]),
        ("where", "left"),
        ("where", {"onset": {"below": 2}}),
        ("subject_pattern", "("),
    ],
)
def test_an_impossible_value_is_refused_by_its_key(key, value):
    with pytest.raises(InputError, match=rf"data\.{key}"):
        dataclasses.replace(study("anywhere", tmin=0), **{key: value})


def test_a_missing_path_is_refused_with_its_nearest_neighbour(tmp_path):
    (tmp_path / "recordings").mkdir()
    with pytest.raises(InputError, match="Did you mean 'recordings'"):
        study(tmp_path / "recordngs").check()
