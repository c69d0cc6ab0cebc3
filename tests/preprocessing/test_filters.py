import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bistable_dl import InputError
from bistable_dl.preprocessing.filters import design_filter, filter_spans, unbroken_spans


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


@pytest.mark.parametrize("band", [(1.0, 40.0), (None, 30.0), (0.5, None), (8.0, 30.0)])
def test_band_pass_equals_mne_away_from_the_edges(band):
    x = noise(3, 6000)
    expected = mne.filter.filter_data(x.astype(float), 250, *band)
    ours = design_filter(250.0, band)(x)
    np.testing.assert_allclose(ours[:, 900:-900], expected[:, 900:-900], atol=1e-5)


def test_notch_equals_mne():
    x = noise(2, 6000)
    expected = mne.filter.notch_filter(x.astype(float), 250, [50, 100])
    ours = design_filter(250.0, None, (50.0, 100.0))(x)
    np.testing.assert_allclose(ours[:, 900:-900], expected[:, 900:-900], atol=1e-5)


@pytest.mark.parametrize(("old", "new"), [(160, 80), (1000, 250), (256, 250), (128, 160)])
def test_resampling_equals_scipy(old, new):
    x = noise(2, 3001)
    expected = signal.resample_poly(x.astype(float), new, old, axis=1, padtype="mean")
    ours = design_filter(float(old), resample=new)(x)
    assert ours.shape == expected.shape
    np.testing.assert_allclose(ours[:, 30:-30], expected[:, 30:-30], atol=1e-4)


def test_a_large_amplifier_offset_costs_no_precision():
    x = noise(2, 5000) * 1e-5
    band_pass = design_filter(250.0, (1.0, 40.0))
    np.testing.assert_allclose(band_pass(x + 0.05), band_pass(x), atol=1e-8)


def test_a_causal_filter_equals_scipys_butterworth():
    x = noise(2, 8000)
    x[:, 0] = 0
    sos = np.vstack(
        [signal.butter(4, f, kind, fs=250, output="sos") for f, kind in [(1, "hp"), (80, "lp")]]
    )
    ours = design_filter(250.0, (1.0, 80.0), causal=True)(x)
    np.testing.assert_allclose(ours, signal.sosfilt(sos, x), atol=1e-5)


@pytest.mark.parametrize("rate", [None, 250.0, 300.0])
def test_only_a_causal_filter_keeps_a_later_burst_out_of_the_past(rate):
    x = np.zeros((1, 8000), np.float32)
    x[0, 4000:4100] = 1

    def before_the_burst(causal):
        design = design_filter(1000.0, (1.0, 80.0), (50.0,), rate, causal)
        return np.abs(design(x)[0, : design.position(4000)]).max()

    assert before_the_burst(causal=True) < 1e-5
    assert before_the_burst(causal=False) > 0.05


@given(start=st.integers(0, 400), rates=st.sampled_from([(200, 50), (256, 250), (100, 160)]))
def test_spans_keep_their_place_on_the_resampled_grid(start, rates):
    old, new = rates
    x = np.sin(2 * np.pi * 3 * np.arange(1500) / old, dtype=np.float32)[None]
    design = design_filter(float(old), resample=new)
    y = filter_spans(x, design, [(start, 1400)])[0]
    first, last = design.position(start), design.position(1400)
    assert np.isnan(y[:first]).all() and np.isnan(y[last:]).all()
    expected = np.sin(2 * np.pi * 3 * np.arange(len(y)) / new)
    np.testing.assert_allclose(
        y[first + 20 : last - 20], expected[first + 20 : last - 20], atol=5e-3
    )


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.lists(st.integers(-2, 32), max_size=4))
def test_spans_cover_each_usable_sample_once_and_cross_no_break(usable, breaks):
    spans = unbroken_spans(np.array(usable), breaks)
    assert [i for a, b in spans for i in range(a, b)] == np.flatnonzero(usable).tolist()
    assert not any(a < edge < b for a, b in spans for edge in breaks)


def test_a_span_of_one_sample_is_filtered():
    assert np.isfinite(design_filter(100.0, (1.0, 20.0), resample=75)(noise(2, 1), 4)).all()


def test_a_band_above_nyquist_is_refused():
    with pytest.raises(InputError, match="nothing above 50 Hz"):
        design_filter(100.0, (60.0, 90.0))
