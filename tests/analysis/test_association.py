import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline
from scipy.signal import lfilter
from scipy.stats import binned_statistic, pearsonr

from bistable_dl import InputError, Trials
from bistable_dl.analysis import association, class_association, h2, sliding_association

SCALES = [1e-200, 1e-15, 1e-6, 1.0, 1e200]


def scipy_h2(x, y, bins=10):
    means, edges, _ = binned_statistic(x, y, bins=bins)
    filled = np.isfinite(means)
    curve = make_interp_spline(((edges[:-1] + edges[1:]) / 2)[filled], means[filled], k=1)
    return 1 - np.mean((y - curve(x)) ** 2) / y.var()


def smooth_noise(shape, seed=0):
    return lfilter([1], [1, -0.7], np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("draw", ["uniform", "normal"])
def test_a_linear_relation_gives_r_squared(scale, draw):
    rng = np.random.default_rng(0)
    x = getattr(rng, draw)(size=20_000)
    y = 3 - 2 * x + rng.normal(scale=1.5 * x.std(), size=len(x))
    assert h2(x * scale, y * scale) == pytest.approx(pearsonr(x, y)[0] ** 2, abs=0.005)


@pytest.mark.parametrize("scale", SCALES)
def test_a_square_depends_on_its_root_but_not_the_reverse(scale):
    x = np.random.default_rng(0).uniform(-1, 1, 20_000)
    assert h2(x * scale, x**2 * scale) > 0.99
    assert abs(h2(x**2 * scale, x * scale)) < 0.01


@pytest.mark.parametrize("scale", SCALES)
def test_a_known_delay_and_its_direction_are_recovered(scale):
    x, noise = smooth_noise((2, 5000))
    y = np.maximum(np.roll(x, 7), 0) + 0.1 * noise
    found = association(np.array([x, y]) * scale, 250, max_shift=0.1)
    assert found.delay[0, 1] == pytest.approx(7 / 250)
    assert found.strength[0, 1] > 0.9 > 0.8 > found.strength[1, 0]
    assert found.direction[0, 1] == 1 == -found.direction[1, 0]


def test_the_reverse_of_a_linear_delay_is_negative():
    x, noise = smooth_noise((2, 5000))
    found = association([x, np.roll(x, 5) + noise], 100, ch_names=["a", "b"])
    assert found.table().set_index("source")["delay"].to_dict() == {"a": 0.05, "b": -0.05}


@given(st.integers(0, 999), st.integers(2, 30), st.integers(70, 300), st.booleans())
def test_h2_equals_scipy_even_with_empty_bins(seed, bins, length, outliers):
    rng = np.random.default_rng(seed)
    x = rng.standard_cauchy(length) if outliers else rng.normal(size=length)
    y = np.sin(x) + rng.normal(size=length)
    assert h2(x, y, bins) == pytest.approx(scipy_h2(x, y, bins), abs=1e-9)


@given(st.integers(0, 999), st.integers(2, 20), st.integers(0, 4), st.sampled_from([90, 2500]))
def test_all_pairs_equal_h2_of_the_shifted_slices(seed, bins, reach, length):
    signals = 5e4 + np.random.default_rng(seed).standard_t(2, (3, length))
    found = association(signals, 1, max_shift=reach, bins=bins, threads=2)
    kept = length - 2 * reach
    for i, j in [(0, 1), (2, 0), (1, 2)]:
        x = signals[i, reach : reach + kept]
        expected = [h2(x, signals[j, s : s + kept], bins) for s in range(2 * reach + 1)]
        np.testing.assert_allclose(found.curves[i, j], expected, atol=1e-8)


def test_digitised_values_on_bin_edges_do_not_depend_on_the_unit():
    x, y = np.random.default_rng(0).integers(0, 21, (2, 500)).astype(float)
    for unit in (1e-7, 0.3, 7e-13):
        assert h2((x + 11) * unit, (x + y) * unit) == pytest.approx(h2(x, x + y), abs=1e-12)


def test_a_constant_target_gives_nan_and_a_constant_source_zero():
    x, flat = smooth_noise(300), np.full(300, 0.1)
    assert np.isnan(h2(x, flat))
    assert h2(flat, x) == pytest.approx(0, abs=1e-12)
    found = association([x, flat], 100, surrogates=3)
    assert np.isnan([found.strength[0, 1], found.delay[0, 1], found.p[0, 1]]).all()
    assert found.strength[1, 0] == pytest.approx(0, abs=1e-12)


def test_shifts_reach_across_neither_trials_nor_bad_spans():
    trials = smooth_noise((3, 2, 60))
    expected = h2(trials[:, 0, 4:-4].ravel(), trials[:, 1, 8:].ravel())
    assert association(trials, 1, max_shift=4).curves[0, 1, -1] == pytest.approx(expected)
    gaps = np.hstack(np.pad(trials, [(0, 0), (0, 0), (0, 2)], constant_values=np.nan))
    assert association(gaps, 1, max_shift=4).curves[0, 1, -1] == pytest.approx(expected)


def test_surrogates_single_out_the_coupled_pair_and_hold_their_level():
    signals = smooth_noise((12, 1500))
    signals[1] += np.roll(signals[0], 3)
    found = association(signals, 100, max_shift=0.05, surrogates=39)
    assert np.argwhere(found.p_corrected <= 0.025).tolist() == [[0, 1], [1, 0]]
    unrelated = found.p[2:, 2:][~np.eye(10, dtype=bool)]
    assert np.mean(unrelated <= 0.05) < 0.12
    assert 0.4 < unrelated.mean() < 0.6


def test_a_response_locked_to_the_event_is_not_significant_coupling():
    trials = smooth_noise((30, 6, 80)) + 4 * np.sin(np.arange(80) / 4)
    table = association(trials, 100, max_shift=0.03, surrogates=19).table()
    assert table["h2"].min() > 0.5
    assert table["p"].median() > 0.2


def test_windows_find_when_coupling_starts_and_skip_bad_spans():
    x, y = smooth_noise((2, 2000))
    y[1000:] = np.roll(x, 4)[1000:]
    x[450] = np.nan
    windows = dict(sliding_association([x, y], 100, window=2, step=2, max_shift=0.1))
    assert list(windows) == pytest.approx([1.1, 3.1, 7.1, 9.1, 11.1, 13.1, 15.1, 17.1])
    for centre, found in windows.items():
        assert (found.strength[0, 1] > 0.9) == (centre > 10)
        assert centre < 10 or found.delay[0, 1] == pytest.approx(0.04)


def test_each_class_shows_its_own_coupling_whatever_the_trial_offsets():
    data = smooth_noise((40, 2, 100))
    data[::2, 1] = np.roll(data[::2, 0], 2, axis=1)
    data += 50 * np.random.default_rng(1).normal(size=(40, 1, 1))
    trials = Trials.from_arrays(data, ["left", "right"] * 20, sfreq=100)
    found = {label: a for _, label, a in class_association(trials, max_shift=0.05)}
    assert found["left"].strength[0, 1] > 0.95 > 0.05 > found["right"].strength[0, 1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: h2([1, 2, 3], [1, 2]), "shapes"),
        (lambda: h2([1, np.nan], [1, 2]), "x holds NaN"),
        (lambda: h2([1, 2], [1, 2], bins=1), "bins=1"),
        (lambda: association(np.ones((1, 99)), 100), "at least 2 channels"),
        (lambda: association(np.ones((2, 50)), 100), "smaller max_shift"),
        (lambda: association(np.ones((4, 2, 99)), 100, surrogates=9), "4 trials"),
        (lambda: list(sliding_association(np.ones((2, 99)), 100, window=2)), "window=2"),
    ],
)
def test_impossible_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
