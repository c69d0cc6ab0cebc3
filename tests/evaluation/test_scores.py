import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from bistable_dl._cache.csvfile import read_csv, write_csv
from bistable_dl.results.scores import chance_threshold, score, score_arrays

SEN_TABLE_4 = {330: 54.54, 112: 58.03, 266: 54.88, 316: 54.74, 102: 57.84, 130: 56.92, 1256: 52.30}


@pytest.mark.parametrize(("n", "percent"), SEN_TABLE_4.items())
def test_the_chance_threshold_reproduces_sens_table_4(n, percent):
    assert 100 * chance_threshold(n) == pytest.approx(percent, abs=0.01)


@given(st.integers(2, 4), st.integers(8, 60), st.integers(0, 999))
def test_scores_equal_scikit_learns(n_classes, n, seed):
    rng = np.random.default_rng(seed)
    y = np.r_[np.arange(n_classes), rng.integers(n_classes, size=n)]
    p = rng.integers(1, 5, (len(y), n_classes)).astype(float)  # coarse, so that there are ties
    p /= p.sum(axis=1, keepdims=True)
    ours, predicted = score_arrays(y, p), p.argmax(axis=1)
    if n_classes == 2:
        auc = metrics.roc_auc_score(y == 0, p[:, 0])
    else:
        auc = metrics.roc_auc_score(y, p, multi_class="ovr")
    assert ours["roc_auc"] == pytest.approx(auc)
    assert ours["accuracy"] == pytest.approx(metrics.accuracy_score(y, predicted))
    assert ours["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(y, predicted))
    assert ours["sensitivity"] == pytest.approx(metrics.recall_score(y == 0, predicted == 0))
    assert ours["specificity"] == pytest.approx(metrics.recall_score(y != 0, predicted != 0))


def test_scores_that_need_both_classes_are_undefined_with_one():
    scores = score_arrays(np.zeros(4, int), np.array([[0.9, 0.1]] * 3 + [[0.2, 0.8]]))
    assert scores["accuracy"] == scores["sensitivity"] == 0.75
    assert np.isnan([scores["balanced_accuracy"], scores["roc_auc"], scores["specificity"]]).all()


def test_predicting_a_trial_many_times_does_not_lower_the_threshold():
    once = pd.DataFrame({"trial": range(112), "label": "a", "p_a": 1.0, "p_b": 0.0})
    assert score(pd.concat([once] * 5), ["a", "b"])["chance_threshold"] == pytest.approx(
        0.5803, abs=1e-4
    )


@given(st.lists(st.text("'=+-@ \t\n\r,\"a01.é", max_size=5) | st.just("None"), min_size=1))
def test_any_text_survives_a_csv_file(tmp_path_factory, cells):
    file = tmp_path_factory.getbasetemp() / "cells.csv"
    write_csv(pd.DataFrame({"=name": cells, "x": -0.1}), file)
    table = read_csv(file, text=["=name"])
    assert table["=name"].tolist() == cells and (table["x"] == -0.1).all()


def test_text_cannot_start_a_formula_and_numbers_are_left_alone(tmp_path):
    write_csv(pd.DataFrame({"label": ["=1+1", "@SUM(A1)", "-1", "-A1"]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["label", "'=1+1", "'@SUM(A1)", "-1", "'-A1"]
