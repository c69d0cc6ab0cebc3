import shutil

import numpy as np
import pytest
from scipy import stats

from bistable_dl.results.comparison import naming
from bistable_dl.results.report.document import compare
from tests.results.builders import planted_run

GOOD = np.array([18, 17, 19, 16, 18, 15, 17, 20])
POOR = np.array([12, 13, 11, 14, 10, 12, 15, 13])


def test_seeds_are_averaged_before_subjects_are_tested(tmp_path):
    planted_run(tmp_path, GOOD, model="a", seed=0)
    planted_run(tmp_path, GOOD - 4, model="a", seed=1)
    planted_run(tmp_path, POOR, model="b")
    report = compare(tmp_path)
    first, pair = report.summary.iloc[0], report.comparisons.iloc[0]
    differences = (GOOD - 2 - POOR) / 20
    expected = stats.permutation_test((differences,), np.mean, permutation_type="samples")
    assert (first["configuration"], first["seeds"], first["n"]) == ("a", 2, 160)
    assert first["accuracy"] == pytest.approx((GOOD.mean() - 2) / 20)
    assert first["chance_threshold"] == stats.binom.ppf(0.95, 160, 0.5) / 160
    assert (pair["subjects"], pair["a_wins"], pair["b_wins"]) == (8, 6, 0)
    assert pair["difference"] == pytest.approx(differences.mean())
    assert pair["p_value"] == pytest.approx(expected.pvalue)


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
        planted_run(tmp_path, hits, model=model)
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
    assert row.p_value == pytest.approx(2 * stats.combine_pvalues([2**-8] * 2, "stouffer").pvalue)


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
