"""Hramov's and Kurkin's experiments, at a reduced size, each to its table."""

import re

import pandas as pd
import pytest

from bistable_dl.cli.config.composition import composing, plan_sweep
from bistable_dl.presets import conf_folder
from bistable_dl.results import find_runs

HRAMOV = ["data.simulation.subjects=2", "vars.networks=2", "optimizer.max_iter=5"]
KURKIN = ["data.simulation.subjects=1", "data.simulation.repetitions=2", "data.resample=50"]
KURKIN += ["data.tmax=2.5", "data.band=null,[0.5,10]", "optimizer.max_iter=2", "search.points=2"]

# experiment: overrides, then each output's columns and its number of cells
CASES = {
    "hramov_width1": (["model.hidden.0=2,19"], {"accuracy": (["model.hidden.0"], 2)}),
    "hramov_width2": (["model.hidden.1=1,5"], {"accuracy": (["model.hidden.1"], 2)}),
    "hramov_length": (["data.tmax=0.1,2.25"], {"accuracy": (["data.tmax"], 2)}),
    "hramov_subjects": (
        [],
        {"per_subject": (["subject", "condition"], 4), "per_class": (["subject", "label"], 4)},
    ),
    "hramov_transfer": ([], {"matrix": (["source", "subject"], 4)}),
    "hramov_voice_transfer": ([], {"matrix": (["source", "subject"], 4)}),
    "hramov_voice_subjects": (
        ["data.simulation.key_trials=20"],
        {"per_class": (["label", "subject"], 4)},
    ),
    "hramov_key_voice": ([], {"accuracy": (["train_condition", "condition"], 4)}),
    "hramov_six_channels": ([], {"accuracy": (["subject", "data.channels"], 4)}),
    "kurkin_19_channels": (KURKIN, {"accuracy": (["data.band", "data.task"], 4)}),
    "kurkin_102_channels": ([*KURKIN, "data.task=legs"], {"accuracy": (["data.band"], 2)}),
}


def test_no_experiment_of_these_papers_is_left_untested():
    assert {file.stem for file in (conf_folder() / "experiment").glob("[hk]*.yaml")} == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_experiment_yields_its_table_and_figure(cli, tmp_path, name):
    overrides, outputs = CASES[name]
    size = HRAMOV if name.startswith("hramov") else []
    status, printed = cli(
        "train", f"experiment={name}", *size, *overrides, f"out={tmp_path}", "logger=none"
    )
    assert status == 0, printed
    assert all(run.complete and run.simulated for run in find_runs(tmp_path))
    for output, (keys, cells) in outputs.items():
        table = pd.read_csv(tmp_path / name / f"{output}.csv")
        assert len(table) == len(table.drop_duplicates(keys)) == cells
        assert table["accuracy"].between(0, 1).all()
        assert "simulated" in (tmp_path / name / f"{output}.svg").read_text().lower()
    if name.startswith("hramov_voice"):
        assert set(find_runs(tmp_path)[0].predictions["session"]) == {"voice"}
    if name.startswith("kurkin"):
        rule = pd.read_csv(tmp_path / name / "mse_rule.csv")
        assert (rule["mse_rule_random"] > 0.5).all()
    if name == "hramov_transfer":
        predictions = find_runs(tmp_path)[0].predictions
        hits = predictions["label"] == predictions["predicted"]
        expected = hits.groupby([predictions["source"], predictions["subject"]]).mean()
        assert table.sort_values(keys)["accuracy"].tolist() == pytest.approx(expected.tolist())
        for source, by_subject in expected.groupby(level="source"):
            others = by_subject[source].drop(source).mean()
            assert re.search(rf"^{source} +{100 * others:.1f}$", printed, re.MULTILINE)


@pytest.mark.parametrize(
    ("name", "group", "key", "value"),
    [
        ("hramov_six_channels", "optimizer", "restarts", 1000),
        ("hramov_length", "protocol", "repeats", 1000),
        ("kurkin_19_channels", "search", "points", 20),
    ],
)
def test_one_override_selects_the_published_size(name, group, key, value):
    arguments = [f"experiment={name}", f"published={name.split('_')[0]}"]
    with composing() as composer:
        config = composer.config(plan_sweep(composer, arguments, False).jobs[0])
    assert config[group][key] == value


def test_an_experiment_runs_on_a_users_files(cli, tmp_path):
    sizes = "data.simulation={subjects:2,key_trials:20,voice_trials:20}"
    assert cli("simulate", "data=necker_eeg", sizes, "--out", tmp_path / "bids")[0] == 0
    command = ["train", "experiment=hramov_key_voice", *HRAMOV[1:], "logger=none"]
    status, printed = cli(*command, f"data.path={tmp_path / 'bids'}", f"out={tmp_path / 'runs'}")
    assert status == 0, printed
    assert len(pd.read_csv(tmp_path / "runs" / "hramov_key_voice" / "accuracy.csv")) == 4
    assert find_runs(tmp_path)[0].record["subjects"] == ["01", "02"]  # not the simulator's 12
