"""The plain arrays of a classical decoder answer as the libraries' own pipelines do."""

import numpy as np
import pytest
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from bistable_dl import Trials
from bistable_dl.errors import InputError
from bistable_dl.models.classical import band_passed
from bistable_dl.training import make_decoder
from tests.toy import toy_trials

PIPELINES = {
    "lda": lambda: make_pipeline(
        FunctionTransformer(lambda x: x.reshape(len(x), -1, 4).mean(2)),
        LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    ),
    "riemann": lambda: make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()),
    "xdawn": lambda: make_pipeline(
        XdawnCovariances(4, estimator="oas"), TangentSpace(), LogisticRegression()
    ),
}


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("name", PIPELINES)
def test_probabilities_are_those_of_the_library_pipeline(name, classes):
    trials = toy_trials(effect=0.7 if name == "riemann" else 0.2, classes=classes)
    train, test = trials.select(slice(0, 72)), trials.select(slice(72, None))
    pipeline = PIPELINES[name]().fit(train.data.astype(float) * 1e5, train.y)
    expected = pipeline.predict_proba(test.data.astype(float) * 1e5)
    assert np.ptp(expected[:, 0]) > 0.2
    ours = make_decoder(name).fit(train).predict_proba(test)
    np.testing.assert_allclose(ours, expected, atol=2e-3)


@pytest.mark.parametrize("name", PIPELINES)
def test_a_class_without_training_trials_has_no_probability(name):
    trials = toy_trials(classes=3)
    probabilities = make_decoder(name).fit(trials.select(trials.y != 1)).predict_proba(trials)
    assert not probabilities[:, 1].any()
    assert (probabilities.argmax(1) == trials.y)[trials.y != 1].mean() > 0.9


@pytest.mark.parametrize("name", PIPELINES)
def test_average_referenced_channels_are_no_obstacle(name):
    trials = toy_trials()
    trials = trials.with_data(trials.data - trials.data.mean(1, keepdims=True))
    train, test = trials.select(slice(0, 72)), trials.select(slice(72, None))
    assert (make_decoder(name).fit(train).predict_proba(test).argmax(1) == test.y).mean() > 0.9


def flicker(names, frequencies, seed):
    """Noise, with a faint tone of random phase at each class's frequency."""
    rng = np.random.default_rng(seed)
    y = np.arange(60) % len(names)
    phases = 2 * np.pi * (np.outer(np.array(frequencies)[y], np.arange(256) / 128))
    tone = np.sin(phases + rng.uniform(0, 2 * np.pi, (60, 1)))
    data = rng.normal(size=(60, 3, 256)) + 0.5 * tone[:, None]
    return Trials.from_arrays(1e-5 * data, np.array(names)[y], sfreq=128, classes=names)


def test_the_filter_bank_tells_frequencies_apart_which_one_covariance_cannot():
    train, test = (flicker(["13Hz", "17 hz", "21.5"], [13, 17, 21.5], seed) for seed in (0, 1))
    bank, plain = (make_decoder(name).fit(train) for name in ("filter_bank", "riemann"))
    assert bank.details["bands"] == [[12.5, 13.5], [16.5, 17.5], [21, 22]]
    assert (bank.predict_proba(test).argmax(1) == test.y).mean() > 0.95
    assert (plain.predict_proba(test).argmax(1) == test.y).mean() < 0.55


def test_the_filter_bank_takes_event_codes_for_no_frequencies():
    fitted = make_decoder("filter_bank").fit(flicker(["1", "2"], [10, 25], 0))
    assert fitted.details["bands"] == [[4, 8], [8, 13], [13, 20], [20, 30]]
    with pytest.raises(InputError, match=r"reaches 80\.5 Hz"):
        make_decoder("filter_bank", harmonics=2).check(flicker(["10Hz", "40Hz"], [10, 40], 0))


def test_a_band_is_scipys_forward_backward_filter_of_the_trial_amid_silence():
    x = np.random.default_rng(0).normal(size=(2, 3, 256))
    sections = signal.butter(2, [12, 14], "bandpass", fs=128, output="sos")
    padded = np.pad(x - x.mean(2, keepdims=True), [(0, 0), (0, 0), (1000, 1000)])
    expected = signal.sosfiltfilt(sections, padded)[:, :, 1000:-1000]
    np.testing.assert_allclose(next(band_passed(x, [[12 / 128, 14 / 128]])), expected, atol=1e-6)
