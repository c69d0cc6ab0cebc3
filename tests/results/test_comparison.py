import shutil

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from bistable_dl.cli.train.summary import print_run
from bistable_dl.errors import InputError
from bistable_dl.results import find_runs
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.overview import sign
from bistable_dl.results.report.document import compare
from tests.results.builders import planted_run

GOOD = np.array([18, 17, 19, 16, 18, 15, 17, 20])
POOR = np.array([12, 13, 11, 14, 10, 12, 15, 13])


def corrected_t(values):
    """The one-sided p-value of SciPy's t, for subjects who train each other's decoders."""
    return stats.t.sf(stats.ttest_1samp(values, 0).statistic / np.sqrt(2), len(values) - 1)


def test_seeds_are_averaged_before_subjects_are_tested(tmp_path):
    planted_run(tmp_path, GOOD, model="a", seed=0)
    planted_run(tmp_path, GOOD - 4, model="a", seed=1)
    planted_run(tmp_path, POOR, model="b")
    report = compare(tmp_path)
    first, pair = report.summary.iloc[0], report.comparisons.iloc[0]
    differences = (GOOD - 2 - POOR) / 20
    expected = 2 * corrected_t(differences)
    assert (first["configuration"], first["seeds"], first["n"]) == ("a", 2, 160)
    assert first["accuracy"] == pytest.approx((GOOD.mean() - 2) / 20)
    assert first["chance_threshold"] == stats.binom.ppf(0.95, 160, 0.5) / 160
    assert (pair["subjects"], pair["a_wins"], pair["b_wins"]) == (8, 6, 0)
    assert pair["difference"] == pytest.approx(differences.mean())
    assert pair["p_value"] == pytest.approx(expected)
    assert first["p_value"] == pytest.approx(corrected_t((GOOD - 2) / 20 - 0.5))
    assert first["seed_sd"] == pytest.approx(np.std([0, 4 / 20], ddof=1))


def test_only_runs_on_the_same_trials_and_protocol_are_paired(tmp_path):
    planted_run(tmp_path, GOOD, model="a")
    planted_run(tmp_path, POOR, model="a", settings={"data.band": [8, 30]})
    planted_run(tmp_path, POOR, model="fewer_trials", n=18)
    planted_run(tmp_path, POOR, model="other_folds", settings={"protocol.folds": 4})
    planted_run(tmp_path, POOR, model="other_protocol", protocol="within_subject")
    planted_run(tmp_path, POOR, model="other_files", data="elsewhere")
    report = compare(tmp_path)
    assert len(report.summary) == 6
    assert report.comparisons[["a", "b"]].to_numpy().tolist() == [["a", "a data.band=[8,30]"]]


def test_holm_covers_every_pair_of_a_family(tmp_path):
    for model, hits in {"a": GOOD, "b": POOR, "c": POOR - 3}.items():
        planted_run(tmp_path, hits, model=model, protocol="within_subject")
    pairs = compare(tmp_path, test="wilcoxon").comparisons
    assert pairs["p_value"].tolist() == [2 / 2**8] * 3
    assert pairs["p_holm"].tolist() == [3 * 2 / 2**8] * 3


def test_unfinished_runs_are_marked_ranked_last_and_never_tested(tmp_path):
    planted_run(tmp_path, GOOD, model="partial", missing=3)
    planted_run(tmp_path, GOOD, model="empty", missing=8)
    planted_run(tmp_path, POOR, model="mixed", seed=0)
    planted_run(tmp_path, GOOD, model="mixed", seed=1, missing=1)
    planted_run(tmp_path, POOR - 1, model="whole", uses_test_signals=True)
    report = compare(tmp_path)
    summary = report.summary.set_index("configuration")
    assert summary["complete"].to_dict() == dict(mixed=0, whole=1, partial=0, empty=0)  # noqa: C408
    assert list(summary.index) == ["mixed", "whole", "partial", "empty"]
    assert summary["accuracy"]["mixed"] == pytest.approx(POOR.mean() / 20)
    (pair,) = report.comparisons.itertuples()
    assert (pair.a, pair.b, pair.complete, pair.uses_test_signals) == ("mixed", "whole", 0, 1)
    page = report.write(tmp_path).read_text()
    assert page.count('<span class="tag">incomplete</span>') == 4
    assert "unlabelled trials" in page


def test_a_copied_run_is_not_a_second_seed(tmp_path):
    run = planted_run(tmp_path, GOOD)
    shutil.copytree(run.path, tmp_path / "backup" / run.name)
    assert compare(tmp_path).summary["seeds"].tolist() == [1]


def test_data_sets_with_one_name_are_told_apart(tmp_path):
    folder = {"data": "recordings", "settings": {"data.path": "/disk/study"}}
    for study in ({"data": "study"}, folder, folder | {"classes": ("up", "down")}):
        planted_run(tmp_path / str(len(study)), GOOD, inputs={"file": "1"}, **study)
    assert set(compare(tmp_path).summary["data"]) == {
        "study (left / right) (data=study)",
        "study (left / right) (data=recordings)",
        "study (up / down)",
    }


def test_meta_analysis_pools_independent_real_data_sets_only(tmp_path):
    files = {"one": "1", "two": "2"}
    studies = [
        {"data": "first", "inputs": files},
        {"data": "subset", "inputs": {"one": "1"}},
        {"data": "second"},
        {"data": "made_up", "simulated": True},
    ]
    for study in studies:
        planted_run(tmp_path, POOR, model="a", **study)
        planted_run(tmp_path, GOOD, model="b", **study)
    (row,) = compare(tmp_path).meta_analysis.itertuples()
    assert (row.a, row.b, row.data_sets, row.subjects, row.simulated) == ("b", "a", 2, 16, False)
    assert row.difference == pytest.approx((GOOD - POOR).mean() / 20)
    halves = [corrected_t(GOOD - POOR)] * 2
    assert row.p_value == pytest.approx(2 * stats.combine_pvalues(halves, "stouffer").pvalue)


def test_one_score_leaves_out_small_training_sets_and_own_decoders(tmp_path):
    sizes, sources = ("train_size", [1, 2]), ("source", ["s1", "s2"])
    planted_run(tmp_path, [[10, 10], [16, 18]], protocol="learning_curve", tags=sizes)
    planted_run(tmp_path, [[20, 12], [14, 20]], protocol="transfer", tags=sources)
    assert compare(tmp_path).summary["accuracy"].tolist() == pytest.approx([0.85, 0.65])


def test_unequal_classes_are_marked_unless_judged_fairly(tmp_path):
    planted_run(tmp_path, [2] * 40, n=3)
    assert compare(tmp_path).boards[0].entries[0].marks == ["unequal classes"]
    assert compare(tmp_path, metric="balanced_accuracy").boards[0].entries[0].marks == []


def test_configurations_are_named_by_the_keys_in_which_they_differ():
    def config(model, band=None, **groups):
        base = {"model": model, "optimizer": {"id": "none"}, "search": {"id": "none"}}
        return naming.flatten(base | {"data": {"id": "d", "band": band}, "out": "x"} | groups)

    net = {"id": "net", "hidden": [19, 5], "scaling": "global"}
    lm, adamw = {"id": "lm", "restarts": 2}, {"id": "adamw", "lr": 0.01}
    configs = [
        config({"id": "lda", "bins": 16}),
        config({"id": "lda", "bins": 16}, search={"id": "grid", "folds": 3}),
        config(net, optimizer=lm, trainer={"accelerator": "cpu"}),
        config(net | {"hidden": [10, 5]}, optimizer=adamw, trainer={"accelerator": "gpu"}),
    ]
    assert naming.names(configs) == [
        "lda",
        "lda search=grid",
        "net model.hidden=[19,5] optimizer=lm",
        "net model.hidden=[10,5] optimizer=adamw",
    ]
    bands = [config(net, [0.5, 40.0]), config(net, None)]
    assert naming.names(bands) == ["net data.band=[0.5,40]", "net data.band=null"]


def test_keys_that_an_older_folder_lacks_name_only_what_they_change():
    old = {"model": {"id": "net"}, "protocol": {"id": "p"}}
    new = {"model": {"id": "net", "ensemble": 1}, "protocol": {"id": "p", "gap": 0}}
    new |= {"adapt": {"id": "none"}, "augment": {}}
    remedies = {"adapt": {"id": "mcc"}, "augment": {"shift": {"id": "shift", "seconds": 0.1}}}
    assert naming.names([naming.flatten(old), naming.flatten(new)]) == ["net", "net"]
    assert naming.names([naming.flatten(old), naming.flatten(new | remedies)]) == [
        "net",
        "net adapt=mcc augment=[shift]",
    ]


def test_above_chance_is_corrected_for_the_configurations_compared(tmp_path):
    modest = np.array([12, 13, 11, 14, 8, 12, 14, 11])
    planted_run(tmp_path, modest, model="modest")
    assert compare(tmp_path).summary["above_chance"].tolist() == [True]
    for number in range(3):
        planted_run(tmp_path, POOR - 3, model=f"useless{number}")
    first = compare(tmp_path).summary.iloc[0]
    assert first["p_holm"] == pytest.approx(4 * corrected_t(modest / 20 - 0.5))
    assert not first["above_chance"] and first["verdict"].startswith("Not shown to be above chance")


def test_nothing_is_claimed_from_a_leak_and_it_stands_beside_the_score(cli, tmp_path):
    leak = {"kind": "duplicate_recording", "message": "s1 and s2 are one.", "voids_claim": True}
    planted_run(tmp_path, GOOD, model="a", leaks=[leak])
    planted_run(tmp_path, POOR, model="b", leaks=[])
    planted_run(tmp_path, POOR, model="b", data="other", leaks=[])
    report = compare(tmp_path)
    row = report.summary.set_index("configuration").loc["a"]
    assert row["leak"] and not row["above_chance"] and np.isnan([row.p_value, row.ci_low]).all()
    assert report.comparisons.empty
    assert report.overview.set_index("configuration")["study"].dropna().index.tolist() == ["b"]
    assert "Warning: s1 and s2 are one." in cli("report", tmp_path)[1]
    for file in ("report.html", "report/study-leave-subject-out-methods.txt"):
        assert "s1 and s2 are one." in (tmp_path / file).read_text()


@pytest.mark.parametrize("voids", [True, False])
def test_the_closing_table_names_a_leak_once(tmp_path, capsys, voids):
    leak = {"kind": "duplicate_recording", "message": "s1 and s2 are one.", "voids_claim": voids}
    planted_run(tmp_path, GOOD, leaks=[leak])
    print_run(*find_runs(tmp_path))
    assert capsys.readouterr().out.count("s1 and s2 are one.") == 1


def test_models_are_ranked_over_data_sets_and_keep_their_colours(tmp_path):
    hits = {
        "one": [GOOD, POOR, POOR - 3],
        "two": [POOR, GOOD, POOR - 3],
        "three": [GOOD, POOR, POOR],
    }
    for data, rows in hits.items():
        for model, row in zip("abc", rows, strict=True):
            planted_run(tmp_path, row, model=model, data=data, details=[{"n_parameters": 2554}] * 8)
    planted_run(tmp_path, GOOD, model="partly", data="one", test_subject_seen="unlabelled")
    report = compare(tmp_path)
    overview = report.overview.set_index("configuration")
    expected = stats.rankdata(-np.array(list(hits.values())).mean(axis=2), axis=1).mean(axis=0)
    np.testing.assert_allclose(overview["mean_rank"], [*expected, np.nan])
    assert overview["two"]["b"] == pytest.approx(GOOD.mean() / 20)
    table = report.models_by_data.table()
    assert table.rows[0][-1] == "2.55k" and "do not compare equals" in table.note
    entries = [entry for board in report.boards for entry in board.entries]
    assert len({(e.name, e.series) for e in entries}) == len({e.series for e in entries}) == 4
    assert {sign(entry) for entry in entries if entry.name == "c"} == {""}
    pair = report.comparisons.query("a == 'a' and b == 'partly'").iloc[0]
    assert (pair["a_saw"], pair["b_saw"]) == ("nothing", "unlabelled")


def test_versions_of_a_users_code_are_named_apart_even_on_different_data(tmp_path):
    for data, version in (("one", "aaaaaa11"), ("two", "bbbbbb22")):
        code = {"model": {"name": "Net", "digest": version}}
        planted_run(tmp_path, GOOD, model="Net", data=data, code=code)
    names = compare(tmp_path).summary["configuration"].tolist()
    assert names == ["Net model.code=aaaaaa", "Net model.code=bbbbbb"]


def test_kappa_f1_and_a_users_metric_equal_scikit_learns(tmp_path):
    run = planted_run(tmp_path, GOOD - 3, classes=("a", "b", "c"))
    (tmp_path / "mine.py").write_text(
        "from sklearn.metrics import matthews_corrcoef\n"
        "def mcc(y_true, y_pred): return matthews_corrcoef(y_true, y_pred)\n"
        "def sure(y_true, probabilities): return probabilities[range(len(y_true)), y_true].mean()\n"
        "def wordy(y_true, y_pred): return 'good'\n"
    )

    def mean(function, **options):
        subjects = run.predictions.groupby("subject")
        return np.mean([function(x["label"], x["predicted"], **options) for _, x in subjects])

    row = compare(tmp_path, metric=f"{tmp_path}/mine.py:mcc").summary.iloc[0]
    assert row["ci_low"] < row["mcc"] == pytest.approx(mean(metrics.matthews_corrcoef))
    assert row["kappa"] == pytest.approx(mean(metrics.cohen_kappa_score))
    assert row["f1"] == pytest.approx(mean(metrics.f1_score, average="macro"))
    row = compare(tmp_path, metric=f"{tmp_path}/mine.py:sure").summary.iloc[0]
    assert row["sure"] == pytest.approx(row["accuracy"])
    for metric, cause in ((f"{tmp_path}/mine.py:wordy", "one number"), ("kapa", "kappa")):
        with pytest.raises(InputError, match=cause):
            compare(tmp_path, metric=metric)
