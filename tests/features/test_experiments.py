"""Each Sen experiment at a reduced size, and the decoders on the simulated study."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bistable_dl import InputError, Trials
from bistable_dl.cli.config.objects import compose
from bistable_dl.evaluation.fitting import cross_validate
from bistable_dl.evaluation.protocols.standard import PooledKFold
from bistable_dl.presets import conf_folder
from bistable_dl.results import BandTests, chance_threshold, compare, find_runs
from bistable_dl.results.report import document
from bistable_dl.studies import MEGSwitch
from bistable_dl.training import make_decoder
from tests.features.test_source import FSAVERAGE
from tests.toy import toy_trials

SIZES = {"subjects": 2, "sfreq": 200}
SMALL = ["data.simulation={subjects:2,sfreq:200}", "data.ica=null", "data.resample=null"]
SMALL += ["vars.folds=2", "vars.shifts=[0,0.6]", "model.inner_folds=2", "model.grid=15"]
SVM, TOGETHER = "model=wavelet_svm", "protocol.within=null"


@pytest.fixture
def experiment(cli, tmp_path, monkeypatch):
    """Run one, and return a reader of its tables. Each run's own page is tested elsewhere."""
    monkeypatch.setattr(document, "write_run_report", lambda run: None)

    def run(name, *overrides):
        status, printed = cli(
            "train", f"experiment=sen_{name}", *SMALL, *overrides, f"out={tmp_path}", "logger=none"
        )
        assert status == 0, printed
        folder = tmp_path / f"sen_{name}"
        for file in [*folder.glob("*.svg"), *folder.glob("*.tex")]:
            assert "Simulated" in file.read_text(encoding="utf-8")
        return lambda table: pd.read_csv(folder / f"{table}.csv")

    return run


def hits(rows):
    return (rows["label"] == rows["predicted"]).mean()


def only_run(out, **model):
    (run,) = [
        run
        for run in find_runs(out)
        if model.items() <= run.config["model"].items() and not run.config["protocol"]["within"]
    ]
    return run


def test_every_experiment_has_a_test_and_a_published_size():
    for file in (conf_folder() / "experiment").glob("sen_*.yaml"):
        assert f"test_{file.stem}" in globals()
    config = compose(["experiment=sen_features", "published=sen"])
    assert (config["protocol"]["folds"], config["model"]["inner_folds"]) == (10, 10)


def test_sen_features(experiment, tmp_path):
    table = experiment("features", SVM, "model.features=global,welch")("table4")
    table = table[table["model.features"] == "global"].set_index("condition")
    rows = only_run(tmp_path, features="global").predictions
    together = table.loc["all together"]
    assert together["accuracy"] == pytest.approx(hits(rows))
    assert together["sensitivity"] == pytest.approx(hits(rows[rows["label"] == "transition"]))
    assert together["fold_sd"] == pytest.approx(
        np.std([hits(r) for _, r in rows.groupby("fold")], ddof=1)
    )
    assert together["chance_threshold"] == stats.binom.ppf(0.95, len(rows), 0.5) / len(rows)
    apart = table.filter(like="_", axis=0)["accuracy"]
    assert len(apart) >= 4
    assert table.loc["mean of conditions", "accuracy"] == pytest.approx(apart.mean())


def test_sen_rejection(experiment, tmp_path):
    table = experiment("rejection", SVM, TOGETHER, "model.features=global")("rejection")
    assert len(table) == table["data.artifacts"].nunique(dropna=False) == 2
    summary = compare(tmp_path).summary
    assert sorted(table["p_value"]) == pytest.approx(sorted(summary["p_value"]), nan_ok=True)


def test_sen_reduction(experiment, tmp_path):
    tables = experiment("reduction", TOGETHER, "model.reduce=pca,f_ratio", SVM)
    folds = only_run(tmp_path, reduce="pca").folds
    assert list(tables("fig6")["components"]) == [fold.details["n_kept"] for fold in folds]
    assert list(tables("scores")["model.reduce"]) == ["pca", "f_ratio"]


def test_sen_window(experiment, tmp_path):
    curves = experiment("window", SVM, TOGETHER, "data.window=0.6,1.2")("fig4_window")
    assert list(curves["data.window"]) == [0.6, 1.2]
    assert {run.folds[0].details["n_features"] for run in find_runs(tmp_path)} == {8, 16}  # table 3


def test_sen_segment(experiment, tmp_path):
    curves = experiment("segment", TOGETHER, "model.segment=0.2,0.6")("fig4_segment")
    assert set(curves["decoder"]) == {"wavelet_svm", "wavelet_ann"}
    assert {run.folds[0].details["n_features"] for run in find_runs(tmp_path)} == {24, 8}


def test_sen_fusion(experiment, tmp_path):
    sweep = ["model.features=left,right,fused", "model.left_weight=0.3"]
    curve = experiment("fusion", SVM, TOGETHER, *sweep)("fig5").set_index("left_weight")
    assert len(curve) == 11
    for weight, features in [(0, "right"), (0.3, "fused"), (1, "left")]:
        expected = only_run(tmp_path, features=features).predictions
        assert curve["accuracy"][weight] == pytest.approx(hits(expected))


def test_sen_shifts(experiment, tmp_path):
    curve = experiment("shifts", SVM, TOGETHER)("fig7c").set_index("shift")
    run = only_run(tmp_path)
    assert curve["specificity"][0.6] == pytest.approx(hits(run.predictions.query("shift == 0.6")))
    assert run.folds[0].details["n_trained"] == run.folds[0].n_train * 2 / 3
    assert run.folds[0].details["n_features"] == 160


def test_sen_cross_stimulus(experiment):
    table = experiment("cross_stimulus", SVM, "model.features=local")("table5")
    assert len(table) == 6
    assert (table["train_condition"] != table["stimulus"]).all()


def test_sen_cross_source(experiment, tmp_path):
    table = experiment("cross_source", SVM, "protocol.train=necker")("table6")
    assert set(table["model.features"]) == {"local", "source"}
    assert {len(run.folds[0].details["bands"]) for run in find_runs(tmp_path)} == {4, 6}


def test_sen_band_tests(experiment):
    tests = experiment("band_tests", "model.bands=[beta]")("tests").set_index("band")
    assert tests["significant"]["beta"] and tests["t"]["beta"] < 0
    assert not tests["significant"]["delta"]


def test_sen_source(experiment, tmp_path):
    # The simulator has no grid: its dipole lies at exactly this point, between ours.
    to_head = mne.transforms.invert_transform(mne.read_trans(FSAVERAGE / "fsaverage-trans.fif"))
    x, y, z = mne.transforms.apply_trans(to_head, [0.0293, -0.0587, 0.0522])
    planted = [f"data.simulation.source=[{x},{y},{z}]", "model.grid=10", "model.n_selected=10"]
    selected = experiment("source", SVM, TOGETHER, *planted)("figs8to10")
    assert selected["region"].value_counts().index[0] == "parietal_superior_R"
    assert (tmp_path / "sen_source" / "figs8to10-wavelet-svm.png").is_file()


def test_an_output_that_lacks_its_runs_says_what_it_needs(cli, tmp_path):
    overrides = [*SMALL, SVM, TOGETHER, "model.features=left", f"out={tmp_path}", "logger=none"]
    status, printed = cli("train", "experiment=sen_fusion", *overrides)
    assert status == 2
    assert "model.features=left,right" in printed


@pytest.mark.parametrize("model", ["wavelet_svm", "wavelet_ann"])
def test_the_simulated_switch_is_decoded_only_if_it_has_an_effect(model):
    def predictions(effect):
        sizes = SIZES | {"subjects": 5}
        trials = MEGSwitch(effect=effect, simulation=sizes, ica=None, resample=None).load()
        return cross_validate(trials, make_decoder(model, inner_folds=2), PooledKFold(folds=4))

    assert hits(predictions(1)) > 0.7
    null = predictions(0)
    assert abs(hits(null) - 0.5) < chance_threshold(len(null), 2, 0.005) - 0.5


def test_band_tests_are_scipys_paired_test_of_a_planted_gain():
    rng = np.random.default_rng(0)
    amplitudes = rng.lognormal(0, 1, (15, 1)) * rng.lognormal([0.2, 0], 0.2, (15, 2))
    x = amplitudes.reshape(-1, 1, 1) * np.sin(2 * np.pi * 10 * np.arange(64) / 64)
    trials = Trials.from_arrays(x, ["a", "b"] * 15, sfreq=64, group=np.arange(30) // 2)
    tests = BandTests().frame(trials).set_index("band")
    expected = stats.ttest_rel(*(20 * np.log10(amplitudes.T)))
    assert tests["t"]["alpha"] == pytest.approx(expected.statistic, rel=1e-4)
    assert tests["p_bonferroni"]["alpha"] == pytest.approx(4 * expected.pvalue, rel=1e-3)
    with pytest.raises(InputError, match="Paired tests need"):
        BandTests().frame(toy_trials())
