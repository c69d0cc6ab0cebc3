import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from bistable_dl import InputError, Trials
from bistable_dl.analysis import alertness, alertness_index
from bistable_dl.analysis.attention.peaks import peak_coefficients
from bistable_dl.studies import Alertness
from tests.analysis.tones import switching_tone


def trials_of(waves, sfreq=250, tmin=-1.5, **columns):
    return Trials.from_arrays(
        np.repeat(np.array(waves)[:, None], 5, axis=1), sfreq=sfreq, tmin=tmin, **columns
    )


def g_by_quadrature(x, sfreq):
    """Eq. 1, 2 and 9-11 summed term by term, for five equal channels of two seconds."""
    t, freqs = np.arange(len(x)) / sfreq, np.arange(4.25, 30, 0.5)
    lags = t[None] - t[:, None]
    energy = [
        abs(f * (np.exp(-2j * np.pi * f * lags - (f * lags) ** 2 / 2) * (abs(lags) < 4 / f)) @ x)
        for f in freqs
    ]
    before, after = np.split(freqs[np.argmax(energy, axis=0)], 2)
    a1, a2, b1, b2 = (
        5 * np.sum((low <= f) & (f <= high)) / sfreq
        for low, high in [(8, 12), (20, 30)]
        for f in (before, after)
    )
    return ((a1 - a2) + (b2 - b1)) / 2


@pytest.mark.parametrize("scale", [1e-14, 1e-5, 1e6])
def test_a_tone_that_turns_from_10_to_25_hz_is_type_1_with_the_g_of_the_equations(scale):
    result = alertness(trials_of([scale * switching_tone()] * 7))
    assert (result.trials["type"] == 1).all()
    assert result.subjects["scenario"].tolist() == [1]
    assert result.trials["g"][:5].isna().all()
    expected = g_by_quadrature(switching_tone(tmin=-1, tmax=1), 250)
    # Five channels of one second each, less the moment that the wavelets take to follow.
    assert 4.9 < expected <= 5
    assert result.trials["g"][5:].tolist() == pytest.approx([expected] * 2, abs=0.011)


def test_the_reverse_change_is_type_2_with_g_negative_and_no_change_gives_zero():
    result = alertness(trials_of([switching_tone(before=25, after=10)] * 6))
    assert (result.trials["type"] == 2).all()
    assert result.subjects["scenario"].tolist() == [2]
    assert result.trials["g"].iloc[-1] == pytest.approx(-5, abs=0.1)
    steady = alertness_index([switching_tone(after=10)] * 5, 250, [1.5], stimuli=1)
    assert steady["g"][0] == pytest.approx(0, abs=0.011)


def test_offset_and_drift_leave_g_unchanged():
    tone = switching_tone()[None]
    drifting = tone + 3e3 + 100 * np.arange(tone.size) / 250
    pd.testing.assert_frame_equal(
        *(alertness_index(x, 250, [1.5], stimuli=1) for x in (tone, drifting))
    )


def test_unit_energy_wavelets_favour_the_lower_of_two_tones():
    both = [switching_tone(after=10) + 1.2 * switching_tone(before=25)]
    assert alertness_index(both, 250, [2])["beta_after"][0] > 0.9
    assert alertness_index(both, 250, [2], normalization="energy")["alpha_after"][0] > 0.9


@given(st.integers(0, 999), st.integers(3, 58))
def test_f_weighs_the_five_largest_of_scipys_peaks_by_rank(seed, n_freqs):
    freqs = np.linspace(1.1, 29.9, n_freqs)
    amplitude = np.random.default_rng(seed).random((2, n_freqs, 3), dtype=np.float32)
    found = peak_coefficients(amplitude, freqs)
    for channel, time in np.ndindex(2, 3):
        spectrum = amplitude[channel, :, time]
        peaks = signal.find_peaks(np.pad(spectrum, 1))[0] - 1
        ranked = freqs[peaks[np.argsort(-spectrum[peaks])][:5]]
        expected = [
            sum(1 / rank for rank, f in enumerate(ranked, 1) if low <= f <= high)
            for low, high in [(1, 4), (8, 12), (20, 30)]
        ]
        assert found[:, channel, time] == pytest.approx(expected)


def test_segment_ii_ends_at_the_press_and_what_does_not_fit_is_undefined():
    times = [0.6, np.nan, 2.5, 4.0]
    table = alertness(trials_of([switching_tone(until=0.6)] * 4, reaction_time=times)).trials
    assert table["l_beta_II"][:3].tolist() == pytest.approx([1, 0.6, 0.24], abs=0.04)
    assert table["l_alpha_III"][0] > 0.95
    assert table["f_alpha_III"].isna().tolist() == [False, False, True, True]
    assert table["type"].isna().tolist() == [False, False, False, True]


def test_the_histogram_follows_the_dominant_frequency():
    result = alertness(trials_of([switching_tone(before=11, until=1)]))
    table = result.histogram_table()
    assert len(table) == 15 * 15
    modes = table.loc[table.groupby("time")["share"].idxmax(), "frequency"]
    assert modes.tolist() == [10] * 5 + [24] * 5 + [10] * 5
    np.testing.assert_allclose(result.histogram.sum(axis=1), 1)


def test_the_running_share_follows_onsets_and_passes_over_flat_trials():
    waves = [switching_tone(), switching_tone(before=25, after=10), np.ones(1125), switching_tone()]
    table = alertness(trials_of(waves, onset=[20, 10, 30, 40])).trials
    assert table["running_share"].tolist() == pytest.approx([0, 1 / 2, 1 / 2, 2 / 3])


@pytest.fixture(scope="module")
def simulated():
    return alertness(Alertness(simulation={"subjects": 12, "recovery_seconds": 0}).load())


def test_planted_trial_types_are_recovered(simulated):
    found = simulated.trials.groupby("true_type")["type"].apply(lambda types: (types == 1).mean())
    assert found[1] > 0.9
    # With no change at all, alpha falls and beta rises by chance in a quarter of trials or more.
    assert found[2] < 0.45


def test_the_planted_group_difference_is_recovered_with_scipys_test(simulated):
    row = simulated.compare(["cohort"]).iloc[0]
    shares = simulated.subjects["type_1_share"]
    assert (row["first"], row["value"], row["test"]) == ("motivated", "type_1", "Welch t")
    assert row["difference"] > 0.05
    assert row["p"] == pytest.approx(stats.ttest_ind(shares[::2], shares[1::2], equal_var=False)[1])
    assert row["p"] < 0.01


def test_ambiguity_raises_the_share_and_g_falls_during_the_distraction(simulated):
    rows = simulated.compare().set_index(["column", "value"])
    assert set(rows.index.unique("column")) == {"cohort", "ambiguity", "distraction"}
    for key, first in [(("ambiguity", "type_1"), "high"), (("distraction", "g_trial"), "False")]:
        assert rows.loc[key, ["first", "test"]].tolist() == [first, "paired t"]
        assert rows.loc[key, "difference"] > 0
        assert rows.loc[key, "p"] < 0.05
    g = simulated.trials.groupby(["subject", "distraction"])["g"].mean().unstack()
    assert (g[True] < g[False]).all()


def test_segment_tests_are_scipys_paired_t(simulated):
    tests = simulated.segment_tests().set_index(["scope", "name", "band", "first"])
    subjects, one = simulated.subjects, simulated.trials.query("subject == '01'")
    expected = stats.ttest_rel(subjects["f_alpha_I"], subjects["f_alpha_II"])
    assert tests.loc[("all", "", "alpha", "I"), "t"] == pytest.approx(expected[0])
    expected = stats.ttest_rel(one["f_beta_I"], one["f_beta_II"])
    assert tests.loc[("subject", "01", "beta", "I"), "t"] == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: alertness(trials_of([np.ones(250)], tmin=0)), "data.tmin=-1.5"),
        (lambda: alertness(trials_of([np.ones(200)], sfreq=50)), "at least 60 samples"),
        (lambda: alertness(trials_of([switching_tone()], reaction_time=[800])), "seconds from"),
        (lambda: alertness(trials_of([switching_tone()], reaction_time=["slow"])), "slow"),
        (lambda: alertness(trials_of([switching_tone()])).compare(["subjet"]), "'subject'"),
        (lambda: alertness_index(np.ones(900), 250, [1]), "channels, times"),
    ],
)
def test_impossible_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
