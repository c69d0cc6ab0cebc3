import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import linalg

from bistable_dl.preprocessing import euclidean_align, remove_ocular, scale_to_unit_range
from bistable_dl.preprocessing.ica import artifact_components
from bistable_dl.preprocessing.scaling import type_factors


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def eeg_and_eog(rng):
    eog = rng.standard_normal((4, 2, 200))
    eog[:, 1] += eog[:, 0]
    return rng.standard_normal((4, 5, 200)) + rng.standard_normal((5, 2)) @ eog, eog


def test_ocular_correction_leaves_the_least_squares_residual(eeg_and_eog):
    eeg, eog = eeg_and_eog
    for x, eyes, ours in zip(eeg, eog, remove_ocular(eeg, eog), strict=True):
        weights = np.linalg.lstsq(eyes.T, x.T, rcond=None)[0]
        np.testing.assert_allclose(ours, x - weights.T @ eyes, atol=1e-10)


def test_the_printed_form_puts_some_of_the_vertical_eog_back(eeg_and_eog):
    eeg, eog = eeg_and_eog
    overlap = remove_ocular(eeg, eog, orthogonalise=False) @ eog.transpose(0, 2, 1)
    assert np.abs(overlap[..., 1]).max() < 1e-9
    assert np.abs(overlap[..., 0]).max() > 10


def test_a_flat_or_repeated_eog_removes_nothing(eeg_and_eog):
    eeg, eog = eeg_and_eog
    np.testing.assert_array_equal(remove_ocular(eeg, np.full_like(eog, 3.0)), eeg)
    twice = np.concatenate([eog[:, :1], 3 * eog[:, :1]], axis=1)
    np.testing.assert_allclose(remove_ocular(eeg, twice), remove_ocular(eeg, eog[:, :1]))


@given(arrays(np.int16, (2, 3, 5)), st.sampled_from([1e-15, 1e-6, 1.0]))
def test_scaling_reaches_both_ends_and_makes_flat_channels_zero(counts, unit):
    scaled = scale_to_unit_range(counts * unit)
    flat = counts.max(axis=-1) == counts.min(axis=-1)
    assert (scaled[flat] == 0).all()
    assert (scaled[~flat].min(axis=-1) == -1).all() and (scaled[~flat].max(axis=-1) == 1).all()


def test_only_mixed_units_are_scaled():
    assert type_factors(["eeg", "eog"]).tolist() == [1, 1]
    np.testing.assert_allclose(type_factors(["eeg", "mag", "grad"]), [5e4, 2e12, 1e11])


def test_alignment_is_the_inverse_root_of_the_mean_covariance(rng):
    x = rng.standard_normal((4, 4)) @ rng.standard_normal((9, 4, 50)) * 1e-13
    covariance = np.mean(x @ x.transpose(0, 2, 1), axis=0) / 50
    expected = linalg.inv(linalg.sqrtm(covariance * 1e26)) @ x * 1e13
    np.testing.assert_allclose(euclidean_align(x), expected, atol=1e-3)


def test_alignment_does_not_blow_up_what_an_average_reference_removed(rng):
    x = rng.standard_normal((9, 4, 50))
    aligned = euclidean_align(x - x.mean(axis=1, keepdims=True))
    covariance = np.mean(aligned @ aligned.transpose(0, 2, 1), axis=0) / 50
    np.testing.assert_allclose(np.linalg.eigvalsh(covariance), [0, 1, 1, 1], atol=1e-4)


def pulses(times, centres, width):
    return np.exp(-0.5 * ((times[:, None] - centres) / width) ** 2).sum(axis=1)


@pytest.fixture
def mixture(rng):
    """A minute of 8 sources on 12 channels, plus blinks at the front and a heartbeat."""
    times = np.arange(7500) / 125
    brain = rng.standard_normal((12, 8)) @ rng.standard_normal((8, len(times)))
    blinks = 30 * pulses(times, rng.uniform(0, 60, 15), 0.08)
    beats = 15 * pulses(times, np.cumsum(rng.normal(0.85, 0.03, 70)), 0.012)
    artifacts = np.array([blinks - blinks.mean(), beats - beats.mean()])
    patterns = np.c_[np.linspace(1, 0, 12) ** 2, rng.standard_normal(12)]
    return brain, artifacts, patterns


@pytest.mark.parametrize("recorded", [True, False], ids=["with EOG and ECG", "without"])
def test_ica_removes_planted_blinks_and_heartbeat(mixture, recorded):
    brain, artifacts, mixing = mixture
    x = (brain + mixing @ artifacts).astype(np.float32)
    eog, ecg = artifacts.astype(np.float32)[:, None][:, : int(recorded)]
    patterns, filters, counts = artifact_components(
        x, 125.0, ["blinks", "heartbeat"], eog=eog, ecg=ecg, frontal=np.arange(12) < 3
    )
    assert counts == {"blinks": 1, "heartbeat": 1}
    assert np.var(x - patterns @ (filters @ x) - brain) < 0.02 * np.var(x - brain)


def test_ica_removes_nothing_from_a_clean_recording(mixture):
    x = mixture[0].astype(np.float32)
    _, filters, _ = artifact_components(
        x, 125.0, ["blinks", "heartbeat"], eog=x[:0], ecg=x[:0], frontal=np.arange(12) < 3
    )
    assert len(filters) == 0
