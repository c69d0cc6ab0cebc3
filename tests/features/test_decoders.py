import json
import subprocess
import sys

import numpy as np
import pytest
from sklearn.svm import SVC

from bistable_dl import InputError, Trials
from bistable_dl.evaluation.fitting import cross_validate
from bistable_dl.evaluation.protocols.standard import PooledKFold
from bistable_dl.features import extraction
from bistable_dl.training import WaveletANN, WaveletSVM, make_decoder
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.decoders.wavelet import classifiers as module
from bistable_dl.training.decoders.wavelet.classifiers import Examples
from tests.conftest import ROOT
from tests.toy import toy_trials

TRAIN, TEST = toy_trials(subjects=2), toy_trials(subjects=2, seed=1)
MODELS = ["wavelet_svm", "wavelet_ann"]


def accuracy(fitted, trials):
    return np.mean(fitted.predict_proba(trials).argmax(axis=1) == trials.y)


def test_the_presets_are_the_classes_defaults():
    assert make_decoder("wavelet_svm").identity() == WaveletSVM().identity()
    assert make_decoder("wavelet_ann").identity() == WaveletANN().identity()


@pytest.mark.parametrize("features", ["left", "right", "fused", "local", "welch"])
def test_a_planted_tone_is_decoded_and_the_state_gives_the_same_decoder(features):
    fitted = WaveletSVM(features=features).fit(TRAIN)
    assert accuracy(fitted, TEST) > 0.9
    values, arrays = fitted.state()
    again = type(fitted).from_state(json.loads(json.dumps(values)), arrays)
    assert np.array_equal(again.predict_proba(TEST), fitted.predict_proba(TEST))


@pytest.mark.parametrize("optimizer", ["scg", "lm", "adamw"])
def test_the_network_learns_with_each_optimizer(optimizer):
    fitted = make_decoder("wavelet_ann", optimizer, reduce="none").fit(TRAIN)
    assert accuracy(fitted, TEST) > 0.9
    assert fitted.history[-1]["train_loss"] < fitted.history[0]["train_loss"]


def test_without_weight_decay_the_network_reaches_the_papers_error_goal():
    settings = {"optimizer__weight_decay": 0, "optimizer__max_iter": 1000}
    history = make_decoder("wavelet_ann", reduce="none", **settings).fit(TRAIN).history
    assert history[-1]["train_loss"] <= 1e-5 < history[-2]["train_loss"]


def test_the_network_can_stop_on_validation_trials():
    decoder = make_decoder("wavelet_ann", inner_folds=2, optimizer__patience=3)
    assert decoder.needs_validation
    assert "val_loss" in decoder.fit(TRAIN, TEST).history[0]


@pytest.mark.parametrize("model", MODELS)
def test_three_classes_are_decoded(model):
    decoder = make_decoder(model, exclude=None, variance=0.99)
    fitted = decoder.fit(toy_trials(subjects=3, classes=3))
    assert accuracy(fitted, toy_trials(classes=3, seed=1)) > 0.9


def test_a_class_that_was_not_trained_on_is_never_predicted():
    trials = toy_trials(classes=3)
    fitted = WaveletSVM().fit(trials.select(trials.y != 0))
    assert fitted.predict_proba(trials)[:, 0].max() < 1e-6


def test_the_stored_machine_is_scikit_learns():
    x, y = np.random.default_rng(0).standard_normal((50, 4)), np.arange(50) % 2
    machine, _ = WaveletSVM(c=3).classify(Examples(x, y), None, 2, FitContext())
    expected = SVC(C=3, gamma=1 / 4).fit(x, y == 0).decision_function(x + 0.3)
    assert machine.scores(x + 0.3)[:, 0] == pytest.approx(expected)


def test_fusion_is_the_weighted_mean_of_the_hemispheres_decoders():
    def predicted(**settings):
        return WaveletSVM(**settings).fit(TRAIN).predict_proba(TEST)

    expected = 0.3 * predicted(features="left") + 0.7 * predicted(features="right")
    assert predicted(features="fused", left_weight=0.3) == pytest.approx(expected)


def test_f_ratios_select_the_planted_channels_and_band():
    details = WaveletSVM(reduce="f_ratio", n_selected=4).fit(TRAIN).details
    assert {(one["place"][0], one["band"]) for one in details["selected"]} == {("O", "alpha")}


def test_the_inner_folds_choose_enough_components_for_a_weak_direction():
    rng, y = np.random.default_rng(0), np.arange(80) % 2
    gain = rng.normal(0, 1, (80, 1)) + 0.1 * np.outer(2 * y - 1, [1, -1])
    x = np.exp(gain)[..., None] * np.sin(2 * np.pi * 10 * np.arange(64) / 64)
    trials = Trials.from_arrays(x, y, sfreq=64)
    decoder = WaveletSVM(bands=["alpha"], segment=None, variance=[0.5, 0.9999], c=100)
    details = decoder.fit(trials).details
    assert (details["variance"], details["n_kept"]) == (0.9999, 2)


def test_twin_trials_of_one_group_do_not_flatter_the_inner_folds():
    noise = toy_trials(effect=0)
    twice = Trials.from_arrays(np.tile(noise.data, (2, 1, 1)), np.tile(noise.y, 2), sfreq=64)
    grouped = twice.with_columns(group=np.tile(np.arange(len(noise)), 2))
    decoder = WaveletSVM(c=100, variance=0.99)
    assert decoder.fit(twice).details["inner_scores"][0] > 0.8
    assert decoder.fit(grouped).details["inner_scores"][0] < 0.65


def test_the_larger_class_is_subsampled_unless_asked_not_to():
    unequal = TRAIN.select((TRAIN.y == 1) | (np.arange(48) < 24))
    assert WaveletSVM().fit(unequal).details["n_trained"] == 24
    assert WaveletSVM(subsample=False).fit(unequal).details["n_trained"] == 36


def test_motor_sensors_cannot_change_a_prediction():
    fitted, data = WaveletSVM().fit(TRAIN), TEST.data.copy()
    data[:, 2:4] *= 50
    assert np.array_equal(fitted.predict_proba(TEST.with_data(data)), fitted.predict_proba(TEST))


def test_units_offsets_and_flat_channels_do_no_harm():
    def changed(trials):
        data = 1e-8 * (trials.data + 1e-3)
        data[:, 0], data[3, 1] = 0, 0
        return trials.with_data(data)

    assert accuracy(WaveletSVM().fit(changed(TRAIN)), changed(TEST)) > 0.9
    flat = TEST.with_data(np.zeros_like(TEST.data))
    assert np.isfinite(WaveletSVM().fit(flat).predict_proba(TEST)).all()


def test_bands_above_nyquist_are_left_out_and_reported():
    decoder = WaveletSVM()
    assert "low_gamma (30-50 Hz), high_gamma" in decoder.prepare(TRAIN).provenance.notes[0]
    assert TRAIN.provenance.notes == ()
    assert decoder.fit(TRAIN).details["bands_left_out"] == ["low_gamma", "high_gamma"]
    with pytest.raises(InputError, match=r"model\.bands .* 32 Hz"):
        WaveletSVM(bands=["high_gamma"]).check(TRAIN)


@pytest.fixture
def transformed(monkeypatch):
    """The number of trials in each call of the transform."""
    counts, real = [], extraction.band_power

    def counted(x, *arguments, **options):
        counts.append(len(x))
        return real(x, *arguments, **options)

    monkeypatch.setattr(extraction, "band_power", counted)
    return counts


def test_power_is_computed_once_for_all_folds(transformed):
    cross_validate(TRAIN, WaveletSVM(features="fused"), PooledKFold(folds=3))
    assert sum(transformed) == len(TRAIN)


def test_the_cache_serves_other_feature_sets_but_not_other_signals(transformed, tmp_path):
    prepared = WaveletSVM().prepare(TRAIN, tmp_path)
    WaveletANN(features="global").prepare(TRAIN, tmp_path)
    assert sum(transformed) == len(TRAIN)
    WaveletSVM().prepare(TEST, tmp_path)
    WaveletSVM(segment=0.5).prepare(TRAIN, tmp_path)
    assert sum(transformed) == 3 * len(TRAIN)
    with_it, without = (WaveletSVM().fit(t).predict_proba(TEST) for t in (prepared, TRAIN))
    assert np.array_equal(with_it, without)


def test_trials_unlike_the_training_set_are_refused():
    fitted = WaveletSVM().fit(TRAIN)
    with pytest.raises(InputError, match="64 samples"):
        fitted.predict_proba(toy_trials(n_times=80))
    with pytest.raises(InputError, match="64 Hz"):
        fitted.predict_proba(toy_trials(sfreq=128))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("features", "locale"),
        ("variance", [95]),
        ("variance", []),
        ("n_selected", 0),
        ("segment", -1),
        ("left_weight", 2),
        ("exclude", "C3"),
        ("exclude", ["C9"]),
        ("atlas", "absent.nii"),
        ("bands", [8, 13]),
    ],
)
def test_an_impossible_setting_names_its_key(key, value):
    with pytest.raises(InputError, match=rf"model\.{key}"):
        WaveletSVM(**{key: value}).check(TRAIN)


def test_the_svm_never_imports_torch():
    script = (
        f"import sys, {module.__name__} as wavelet; from tests.toy import toy_trials;"
        "wavelet.WaveletANN(); wavelet.WaveletSVM().fit(toy_trials(1));"
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
