from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.claims.studies import Study
from bistable_dl import InputError
from bistable_dl.evaluation import WithinSubject, evaluate
from bistable_dl.evaluation.permutation import permuted_labels
from bistable_dl.results import compare
from bistable_dl.training import LDADecoder
from tests.results.claims.test_design import trials_of


@given(st.integers(0, 99))
def test_persistent_labels_are_rotated_within_their_recording(number):
    table = Study(subjects=2, runs=2, dwell=6).table(np.random.default_rng(number))
    table = table.assign(trial=table.index).sample(frac=1, random_state=number)
    labels, scheme = permuted_labels(table, number)
    assert "shifted" in scheme
    for _, rows in table.assign(new=labels).sort_values("onset").groupby("recording"):
        assert "".join(rows["new"]) in 2 * "".join(rows["label"])


@pytest.mark.parametrize(("unit", "column"), [("subject", "subject"), ("run", "recording")])
def test_labels_of_whole_units_move_as_a_whole(unit, column):
    table = trials_of(Study(runs=4, trials=5, one_class_per=unit)).table
    labels = table.assign(new=permuted_labels(table, 0)[0])
    assert labels.groupby(column)["new"].nunique().max() == 1
    assert sorted(labels["new"]) == sorted(labels["label"]) and labels.eval("new != label").any()


def test_refits_test_a_finished_run_that_its_predictions_cannot(tmp_path):
    trials = trials_of(Study(subjects=2, trials=60, dwell=6))
    decoder, protocol = LDADecoder(shrinkage=0.1), WithinSubject(by="random", train_per_class=12)
    run = evaluate(trials, decoder, protocol, tmp_path)
    assert compare(tmp_path).summary["p_value"].isna().all()
    folds = {file: file.stat().st_mtime_ns for file in run.path.glob("folds/*")}
    evaluate(trials, decoder, replace(protocol, permutations=19), tmp_path)
    (row,) = compare(tmp_path).summary.itertuples()
    assert (row.p_value, row.above_chance) == (1 / 20, True) and "19 refits" in row.test
    assert folds == {file: file.stat().st_mtime_ns for file in tmp_path.glob("*/folds/*")}


def test_too_few_permutations_are_refused():
    with pytest.raises(InputError, match="at least 19"):
        WithinSubject(permutations=10)
