import mne
import numpy as np
import pytest
from scipy import signal, stats

from bistable_dl import InputError, Trials
from bistable_dl.analysis import erp, spectra
from tests.toy import toy_trials


def test_the_erp_is_mnes_grand_average_however_many_trials_each_subject_has():
    trials = toy_trials().select(np.arange(15, 96))
    evoked = {
        label: [
            mne.EpochsArray(trials.data[rows.index], trials.info).average()
            for _, rows in table.groupby("subject")
        ]
        for label, table in trials.table.groupby("label")
    }
    mean, error = erp(trials).grand_average()
    np.testing.assert_allclose(mean[0], mne.grand_average(evoked["left"]).data, atol=1e-11)
    differences = [a.data - b.data for a, b in zip(*evoked.values(), strict=True)]
    np.testing.assert_allclose(mean[2], np.mean(differences, axis=0), atol=1e-11)
    np.testing.assert_allclose(error[2], stats.sem(differences), atol=1e-11)


def test_window_tests_find_the_planted_channels_and_signs():
    windows = erp(toy_trials(subjects=8), windows=[(0.25, 0.75)]).windows
    found = windows[windows["p_holm"] < 0.01].set_index("channel")["difference"]
    assert np.sign(found).to_dict() == {"O1": -1, "O2": 1}


def test_a_single_subject_is_tested_over_trials():
    trials = toy_trials(subjects=1)
    row = erp(trials).windows.iloc[0]
    amplitudes = trials.data[:, 0, :13].mean(axis=1)
    expected = stats.ttest_ind(*(amplitudes[trials.y == k] for k in (0, 1)), equal_var=False)
    assert (row["start"], row["end"], row["p"]) == (0, 0.2, pytest.approx(expected[1], rel=1e-4))


def test_a_subject_without_a_class_has_no_difference_and_the_others_go_on():
    trials = toy_trials()
    trials = trials.select(~((trials.table["subject"] == "s2") & (trials.y == 1)))
    result = erp(trials)
    assert np.isnan(result.differences).all(axis=(1, 2, 3)).tolist() == [False, True, False, False]
    assert np.isfinite(result.grand_average()).all()
    assert set(result.windows["n_first"]) == {3}
    assert spectra(trials, fmax=30).differences()["normalised"].isna().sum() == 1


def test_spectra_equal_mnes_mean_power():
    trials = toy_trials(subjects=1, n_times=256)
    result = spectra(trials, channels=["O1", "O2"], fmin=4, fmax=30, normalization="energy")
    left = signal.detrend(trials.data[trials.y == 0, -2:].astype(float))
    expected = mne.time_frequency.tfr_array_morlet(
        left, 64, result.freqs, 2 * np.pi, output="power"
    )
    np.testing.assert_allclose(result.power[0, 0], expected.mean(axis=(0, 1)), rtol=2e-3)


@pytest.mark.parametrize("scale", [1e-14, 1.0])
def test_twice_the_amplitude_gives_a_normalised_difference_of_three_fifths(scale):
    tone = scale * np.sin(2 * np.pi * 10.25 * np.arange(750) / 250)
    result = spectra(Trials.from_arrays([[2 * tone], [tone]], ["a", "b"], sfreq=250))
    assert result.differences()["normalised"][0] == pytest.approx((4 - 1) / (4 + 1))
    middle = result.power[0, 0, :, 375]
    assert result.freqs[middle.argmax()] == 10.25
    assert middle.max() / scale**2 == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: erp(toy_trials(), windows=[(0.5, 2)]), "within the trials"),
        (lambda: erp(toy_trials().with_columns(label="")), "has a label"),
        (lambda: spectra(toy_trials()), "at least 70 samples"),
        (lambda: spectra(toy_trials(), fmax=30, channels=["Oz"]), "Oz"),
    ],
)
def test_impossible_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
