"""The plain arrays of a classical decoder answer as the libraries' own pipelines do."""

import numpy as np
import pytest
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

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
