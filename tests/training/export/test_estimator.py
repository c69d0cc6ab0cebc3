import pickle

import mne
import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from bistable_dl import InputError
from bistable_dl.training import DecoderClassifier, FitContext, LDADecoder, make_decoder
from tests.toy import CHANNELS, toy_trials
from tests.training.export.builders import QUICK


@pytest.mark.parametrize("name", QUICK)
def test_every_model_is_an_estimator_with_the_decoders_own_probabilities(name):
    trials = toy_trials(subjects=1, per_subject=24, n_times=256, sfreq=128.0)
    estimator = clone(DecoderClassifier(name, sfreq=128, ch_names=CHANNELS, **QUICK[name]))
    estimator = pickle.loads(pickle.dumps(estimator.fit(trials.data, trials.table["label"])))
    decoder = make_decoder(name, **QUICK[name])
    assert is_classifier(estimator) and set(estimator.predict(trials.data)) <= {"left", "right"}
    if not decoder.needs_validation:
        bare = trials.with_columns(recording="", onset=np.nan)
        expected = decoder.fit(bare, None, FitContext(seed=0)).predict_proba(trials)
        np.testing.assert_allclose(estimator.predict_proba(trials.data), expected, atol=1e-7)


def test_cross_val_score_finds_a_planted_effect_and_no_other():
    estimator = DecoderClassifier("timed_mlp", sfreq=64, **QUICK["timed_mlp"])
    for effect, least, most in [(1, 0.9, 1), (0, 0.35, 0.65)]:
        trials = toy_trials(effect=effect)
        groups = trials.table["subject"]
        scores = cross_val_score(estimator, trials.data, trials.y, groups=groups, cv=GroupKFold(2))
        assert least <= scores.mean() <= most


def test_labels_of_any_type_and_number_come_back():
    trials = toy_trials(classes=3)
    y = np.array([10, 2, -1])[trials.y]
    estimator = DecoderClassifier(LDADecoder(), sfreq=64, bins=2).fit(trials.data, y)
    assert estimator.classes_.tolist() == [-1, 2, 10]
    np.testing.assert_array_equal(estimator.predict(trials.data), y)


def test_epochs_are_split_and_matched_by_channel_name():
    trials = toy_trials()
    epochs, estimator = mne.EpochsArray(trials.data, trials.info), DecoderClassifier("lda")
    assert cross_val_score(estimator, epochs, trials.y, cv=2, scoring="roc_auc").min() > 0.95
    estimator.fit(epochs, trials.y)
    assert estimator.score(epochs.copy().reorder_channels(CHANNELS[::-1]), trials.y) == 1
    with pytest.raises(InputError, match="O2 are missing"):
        estimator.predict(epochs.drop_channels("O2"))


def test_a_grid_search_reaches_the_models_settings():
    trials = toy_trials()
    centred = trials.data - trials.data.mean(axis=-1, keepdims=True)  # one bin then sees nothing
    pipeline = make_pipeline(DecoderClassifier("lda", sfreq=64))
    search = GridSearchCV(pipeline, {"decoderclassifier__bins": [1, 8]}, cv=2)
    assert search.fit(centred, trials.y).best_params_ == {"decoderclassifier__bins": 8}


def test_validation_takes_whole_groups():
    seen = []

    class Validating(LDADecoder):
        needs_validation = True

        def fit(self, train, validation=None, context=None):
            seen.append((train.subjects, validation.subjects, np.bincount(validation.y).tolist()))
            return super().fit(train)

    trials, estimator = toy_trials(), DecoderClassifier(Validating(), sfreq=64)
    estimator.fit(trials.data, trials.y, trials.table["subject"]).fit(trials.data, trials.y)
    assert sorted(seen[0][0] + seen[0][1]) == trials.subjects and seen[1][2] == [10, 10]


def test_mistakes_are_named():
    trials = toy_trials()
    with pytest.raises(NotFittedError):
        DecoderClassifier("lda").predict(trials.data)
    for settings, x, message in [
        ({}, trials.data, "sfreq"),
        ({"sfreq": 64, "bin": 3}, trials.data, "Did you mean 'bins'"),
        ({"sfreq": 64}, trials.data[:, 0], "trials, channels, times"),
        ({"sfreq": 64}, trials.data[:5], "for 5 trials"),
        ({"sfreq": 64, "ch_names": ["Cz"]}, trials.data, "6 channels"),
    ]:
        with pytest.raises(InputError, match=message):
            DecoderClassifier("lda", **settings).fit(x, trials.y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("return_epochs", [False, True])
def test_it_runs_in_a_moabb_evaluation(tmp_path, monkeypatch, return_epochs):
    pytest.importorskip("moabb")
    # MOABB records its folders in MNE's settings, which belong to the user.
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSessionEvaluation
    from moabb.paradigms import LeftRightImagery
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression

    dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=1, n_runs=1, seed=0)
    evaluation = CrossSessionEvaluation(
        paradigm=LeftRightImagery(),
        datasets=[dataset],
        hdf5_path=str(tmp_path),
        return_epochs=return_epochs,
        overwrite=True,
    )
    sfreq = None if return_epochs else 128
    pipelines = {
        name: make_pipeline(DecoderClassifier(name, sfreq=sfreq, **QUICK[name]))
        for name in ("rms_mlp", "riemann")
    }
    if not return_epochs:
        pipelines["peer"] = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    scores = evaluation.process(pipelines).pivot(
        index="session", columns="pipeline", values="score"
    )
    assert scores.shape == (2, len(pipelines)) and scores.stack().between(0.2, 0.8).all()
    if not return_epochs:
        np.testing.assert_allclose(scores["riemann"], scores["peer"], atol=0.02)
