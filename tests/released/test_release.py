"""Programs, results and saved decoders of release 0.1 (commit 8f52873) keep working."""

import json
import shutil
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest

from bistable_dl.results import compare, find_runs
from bistable_dl.training import load_decoder
from tests.released import surface
from tests.released.surface import FOLDER
from tests.released.write import FITS, RECORDING, command

EXPORTS, COMMANDS, PRESETS, PROBABILITIES = (
    json.loads((FOLDER / f"{name}.json").read_text())
    for name in ("exports", "commands", "presets", "probabilities")
)


def assert_accepts_the_same_calls(then, now, name):
    def positional(parameters):
        return [each[0] for each in parameters if each[1].startswith("POSITIONAL")]

    assert positional(now)[: len(positional(then))] == positional(then), name
    current = {each[0]: each for each in now}
    for argument, _, default in then:
        assert argument in current, f"{name} has lost {argument}"
        today = current.pop(argument)[2]
        if (name, argument) == ("run_audit.()", "controls"):  # all of them, which may be more
            assert set(literal_eval(default)) <= set(literal_eval(today))
        else:
            assert default in (None, today), f"{name}: the default of {argument}"
    for argument, kind, default in current.values():
        assert default or kind.startswith("VAR"), f"{name} now requires {argument}"


@pytest.mark.parametrize("package", EXPORTS)
def test_every_export_accepts_the_calls_that_it_did(package):
    now = surface.exports(package)
    for name, members in EXPORTS[package].items():
        assert members.keys() <= now[name].keys(), name
        for member, parameters in members.items():
            if parameters is not None:
                assert_accepts_the_same_calls(parameters, now[name][member], f"{name}.{member}")


def test_the_path_in_copies_of_the_wandb_preset_resolves():
    from bistable_dl import results
    from bistable_dl.results.tracking import WandB

    assert WandB is results.WandB


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_keeps_its_flags(name):
    now = surface.flags(name)
    for flag, then in COMMANDS[name].items():
        assert now[flag]["default"] == then["default"], flag
        assert not now[flag]["choices"] or set(then["choices"]) <= set(now[flag]["choices"]), flag


@pytest.mark.parametrize("overrides", PRESETS)
def test_every_preset_keeps_its_keys_and_its_results_folders(overrides):
    then, now = PRESETS[overrides], surface.preset(overrides.split())
    assert set(then["keys"]) <= set(now["keys"])
    assert now["folders"] == then["folders"]


@pytest.fixture
def runs(tmp_path):
    return shutil.copytree(FOLDER / "runs", tmp_path / "runs")


def test_results_open_whole(runs):
    found = find_runs(runs)
    assert sorted(run.record["model"] for run in found) == sorted(FITS)
    for run in found:
        stored = pd.read_csv(FOLDER / "runs" / run.name / "predictions.csv")
        assert run.complete and len(run.folds) == 2
        assert run.predictions["predicted"].tolist() == stored["predicted"].tolist()
        np.testing.assert_allclose(run.predictions["p_left"], stored["p_left"])
    assert len(compare(runs).summary) == len(FITS)


@pytest.mark.parametrize("model", FITS)
def test_finished_folds_are_not_fitted_again(cli, runs, model):
    def folds():
        return {file: file.stat().st_mtime_ns for file in runs.glob("*/folds/*")}

    before = folds()
    status, printed = cli(*command(model), f"out={runs}")
    assert status == 0, printed
    assert folds() == before


@pytest.mark.parametrize("model", ["lda", "riemann", "eegnet_fast", "wavelet_svm"])
def test_a_new_fit_predicts_what_the_release_did(cli, tmp_path, model):
    assert cli(*command(model), f"out={tmp_path}")[0] == 0
    (run,) = find_runs(tmp_path)
    stored = pd.read_csv(FOLDER / "runs" / run.name / "predictions.csv")
    np.testing.assert_allclose(run.predictions["p_left"], stored["p_left"], atol=1e-3)


@pytest.mark.parametrize("model", FITS)
def test_saved_decoders_predict_the_same(model):
    table = load_decoder(FOLDER / "decoders" / f"{model}.bdl").predict(RECORDING)
    np.testing.assert_allclose(table["p_left"], PROBABILITIES[model], atol=1e-4)
