"""What holds for every file in conf/model."""

import functools
import json
import pickle
import random

import numpy as np
import pytest
import torch

from bistable_dl import InputError
from bistable_dl.cli.config.objects import build_decoder, compose
from bistable_dl.evaluation.search_space import dimensions
from bistable_dl.training import FitContext, make_decoder
from bistable_dl.training.lightning.isolation import torch_threads
from bistable_dl.training.presets import preset_names
from tests.training.planted import planted

MODELS = preset_names("model")
pytestmark = pytest.mark.parametrize("name", MODELS)


def fit(name, train, seed=0, short=False):
    decoder = make_decoder(name)
    if short and hasattr(decoder, "optimizer"):
        key = "epochs" if decoder.optimizer.name == "adamw" else "max_iter"
        decoder = decoder.with_settings({f"optimizer.{key}": 2})
    decoder.check(train)
    validation = train if decoder.needs_validation else None
    return decoder.fit(train, validation, FitContext(seed=seed))


@functools.cache
def fitted(name):
    return fit(name, planted()[0])


def test_default_recipe_finds_a_planted_effect_in_an_unseen_subject(name):
    test = planted()[1]
    probabilities = fitted(name).predict_proba(test)
    assert probabilities.shape == (24, 2)
    assert probabilities.dtype == np.float64
    assert probabilities.min() >= 0
    np.testing.assert_allclose(probabilities.sum(1), 1, atol=1e-6)
    assert (probabilities.argmax(1) == test.y).mean() >= 0.8


def test_three_classes(name):
    train, test = planted(classes=3)
    probabilities = fit(name, train).predict_proba(test)
    np.testing.assert_allclose(probabilities.sum(1), 1, atol=1e-6)
    assert (probabilities.argmax(1) == test.y).mean() >= 0.65


def test_a_row_depends_on_its_own_signal_alone(name):
    test = planted()[1]
    together = fitted(name).predict_proba(test)
    for rows in ([5], [7, 2, 3]):
        unlabelled = test.select(rows).with_columns(label="", subject="other")
        np.testing.assert_allclose(
            fitted(name).predict_proba(unlabelled), together[rows], atol=1e-5
        )


def test_fit_depends_on_its_seed_and_not_on_global_state_or_threads(name):
    train, test = planted()
    results = []
    for number in (1, 2):
        random.seed(number), np.random.seed(number), torch.manual_seed(number)
        before = torch.get_rng_state()
        with torch_threads(number):
            results.append(fit(name, train, seed=3, short=True).predict_proba(test))
        assert torch.equal(torch.get_rng_state(), before)
    np.testing.assert_array_equal(*results)
    if hasattr(make_decoder(name), "optimizer"):
        assert (fit(name, train, seed=4, short=True).predict_proba(test) != results[0]).any()


def test_volts_and_tesla_give_the_same_answer(name):
    results = []
    for scale in (1.0, 2.0**-27):  # 10 µV becomes 75 fT
        train, test = planted(scale=scale)
        results.append(fit(name, train, short=True).predict_proba(test))
    np.testing.assert_allclose(*results, atol=1e-3)


def test_flat_channels_and_trials_give_finite_probabilities(name):
    train, _ = planted()
    data = train.data.copy()
    data[:, 0], data[3] = 2e-5, 0
    train = train.with_data(data)
    assert np.isfinite(fit(name, train, short=True).predict_proba(train)).all()


def test_state_is_json_and_numeric_arrays_and_restores_the_predictions(name):
    decoder, test = fitted(name), planted()[1]
    values, arrays = decoder.state()
    assert all(array.dtype.kind in "fiub" for array in arrays.values())
    json.dumps([decoder.history, decoder.details], allow_nan=False)
    restored = type(decoder).from_state(json.loads(json.dumps(values, allow_nan=False)), arrays)
    np.testing.assert_array_equal(restored.predict_proba(test), decoder.predict_proba(test))


def test_other_channels_or_a_single_class_are_refused(name):
    train, test = planted()
    with pytest.raises(InputError, match=r"(?i)channel|sensor"):
        fitted(name).predict_proba(test.pick(["O1", "O2"]))
    with pytest.raises(InputError, match="class"):
        fit(name, train.select(train.y == 0), short=True)


def test_command_line_and_make_decoder_agree_and_the_search_space_is_valid(name):
    config = compose([f"model={name}"])
    decoder = build_decoder(config)
    assert config["model"]["id"] == name
    assert decoder == make_decoder(name) == pickle.loads(pickle.dumps(decoder))
    space = list(dimensions(config["model"]["space"]))
    assert space
    for dimension in space:
        group, key = dimension.key.split(".")[:2]
        if group == "model" or hasattr(decoder.optimizer, key):
            variants = [decoder.with_settings({dimension.key: x}) for x in dimension.grid(2)]
            assert variants[0].identity() != variants[-1].identity()
