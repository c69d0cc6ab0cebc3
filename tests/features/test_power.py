import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import tfr_array_morlet

from bistable_dl import InputError
from bistable_dl.features import BANDS, band_power, morlet_power, morlet_transform
from bistable_dl.features.power import band_frequencies, named_bands, segment_edges, welch_power


def brown(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).cumsum(axis=-1)


def with_mne(x, sfreq, freqs, n_cycles, output):
    """MNE refuses wavelets longer than the signal, so it gets the zeros that it assumes anyway."""
    padded = np.pad(x.astype(float), [(0, 0), (0, 0), (0, int(2 * n_cycles * sfreq / min(freqs)))])
    return tfr_array_morlet(padded, sfreq, freqs, n_cycles, output=output)[..., : x.shape[-1]]


def averaged(x, sfreq, band, edges, n_cycles=6):
    power = with_mne(x, sfreq, band_frequencies(band), n_cycles, "power").mean(axis=2)
    return np.add.reduceat(power, edges[:-1], axis=2) / np.diff(edges)


def test_the_transform_is_mnes():
    x, freqs = brown(2, 3, 301), [1.5, 9.0, 40.0]
    expected = with_mne(x, 200, freqs, 7, "complex")
    assert morlet_transform(x, 200, freqs) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("freq", [3.0, 10.0, 30.0])
def test_amplitude_normalisation_returns_a_sines_amplitude(freq):
    x = 2.5 * np.sin(2 * np.pi * freq * np.arange(1000) / 250)
    power = morlet_power(x, 250, [freq], n_cycles=2 * np.pi, normalization="amplitude", cut=4)
    assert power[0, 500] == pytest.approx(2.5**2, rel=1e-3)


@pytest.mark.parametrize("unit", [1.0, 1e-13, 1e-24])
def test_band_power_is_mnes_in_every_band_and_unit(unit):
    x = (unit * brown(2, 2, 1200)).astype("float32")
    expected = [averaged(x, 1000, band, [0, 300, 600, 900, 1200]) for band in BANDS.values()]
    ratio = band_power(x, 1000, BANDS.values()) / np.stack(expected, axis=2)
    assert np.abs(ratio - 1).max() < 1e-4


@pytest.mark.parametrize("freq", [2, 10, 200])
def test_a_band_is_within_one_percent_beside_activity_80_db_stronger(freq):
    amplitude = 1e4 * np.sqrt(2 * 30 / 500)  # the band holds 30 of the noise's 500 Hz
    tone = amplitude * np.hanning(1200) * np.sin(2 * np.pi * freq * np.arange(1200) / 1000)
    x = np.diff(brown(1, 4, 1201)) + tone
    expected = averaged(x, 1000, (50, 80), [0, 300, 600, 900, 1200])
    assert band_power(x, 1000, [(50, 80)])[:, :, 0] == pytest.approx(expected, rel=0.01)


@given(
    n_times=st.integers(2, 300),
    segment=st.none() | st.floats(0.005, 2),
    low=st.floats(2, 30),
    n_cycles=st.floats(2, 9),
)
def test_band_power_is_mnes_for_any_layout(n_times, segment, low, n_cycles):
    x, band = brown(1, 2, n_times), (low, min(2 * low, 50))
    expected = averaged(x, 100, band, segment_edges(n_times, 100, segment), n_cycles)
    found = band_power(x, 100, [band], segment=segment, n_cycles=n_cycles)
    assert found[:, :, 0] == pytest.approx(expected, rel=0.01)


def test_a_trials_power_does_not_depend_on_the_others():
    x = brown(5, 3, 200).astype("float32")
    assert np.array_equal(band_power(x, 100, [(8, 13)])[3:4], band_power(x[3:4], 100, [(8, 13)]))


def test_working_memory_does_not_grow_with_the_trials():
    def peak(count):
        x, out = np.broadcast_to(trial, (count, 32, 300)), np.empty((count, 32, 1, 4))
        tracemalloc.start()
        band_power(x, 250, [(8, 13)], out=out)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    trial = brown(32, 300).astype("float32")
    peak(1)
    assert peak(300) < 1.2 * peak(3)


@pytest.mark.parametrize(("window", "count"), [(1.8, 6), (1.5, 5), (1.2, 4), (0.9, 3), (0.6, 2)])
def test_segments_are_those_of_the_papers_table_3(window, count):
    assert segment_edges(round(1000 * window), 1000, 0.3) == [300 * k for k in range(count + 1)]


def test_welch_power_is_white_noises_density():
    x = 3 * np.random.default_rng(0).standard_normal((20, 30, 300))
    density = welch_power(x, 250, [(13, 30), (50, 80)]).mean(axis=(0, 1, 3))
    assert density == pytest.approx([9 / 125] * 2, rel=0.03)


def test_bands_are_names_pairs_or_a_mapping():
    assert named_bands(["alpha", [60, 90]]) == {"alpha": (8, 13), "60-90 Hz": (60, 90)}
    assert named_bands({"mu": [9, 11]}) == {"mu": (9, 11)}


@pytest.mark.parametrize(
    ("bands", "message"),
    [(["alfa"], "Did you mean 'alpha'"), ([8, 13], "pair"), ([[13, 8]], "above 13"), ([], "list")],
)
def test_impossible_bands_are_named(bands, message):
    with pytest.raises(InputError, match=message):
        named_bands(bands)


def test_frequencies_above_nyquist_are_refused():
    with pytest.raises(InputError, match="50 Hz"):
        band_power(brown(1, 1, 100), 100, [(50, 80)])
    with pytest.raises(InputError, match="50 Hz"):
        morlet_transform(brown(100), 100, [60])
