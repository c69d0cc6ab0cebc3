import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError, Trials
from bistable_dl.evaluation import (
    CrossCondition,
    CrossSession,
    LearningCurve,
    LeaveSubjectOut,
    PooledKFold,
    Transfer,
    WithinSubject,
)
from bistable_dl.evaluation.protocols.rows import inner_folds


def design(subjects=4, runs=2, per_run=20, windows=1, seed=0):
    """A trial table in random row order. With two windows, each group holds both classes."""
    rng = np.random.default_rng(seed)
    rows = [
        {
            "subject": f"s{subject}",
            "session": str(run),
            "condition": "ab"[run % 2],
            "recording": f"s{subject}/run{run}",
            "group": f"{subject}-{run}-{press}",
            "onset": 3.0 * press + window,
            "label": ["left", "right"][(first + window) % 2],
        }
        for subject in range(1, subjects + 1)
        for run in range(runs)
        for press, first in enumerate(rng.permutation(per_run))
        for window in range(windows)
    ]
    table = pd.DataFrame(rows).sample(frac=1, random_state=seed)
    columns = {name: table[name] for name in table if name != "label"}
    return Trials.from_arrays(
        np.zeros((len(table), 1, 1)), table["label"], sfreq=1, **columns
    ).table


designs = st.builds(
    design,
    subjects=st.integers(3, 6),
    runs=st.integers(2, 3),
    per_run=st.integers(8, 14),
    windows=st.integers(1, 2),
    seed=st.integers(0, 99),
)
PARTITIONS = [
    LeaveSubjectOut(),
    LeaveSubjectOut(folds=2),
    WithinSubject(),
    WithinSubject(by="run"),
    PooledKFold(folds=4),
    PooledKFold(folds=3, within="condition"),
    CrossSession(),
    CrossSession(per_subject=False),
]
OTHERS = [
    WithinSubject(by="random", train_per_class=5, repeats=2),
    Transfer(),
    Transfer(train_per_class=4),
    CrossCondition(held_out=0.25),
    CrossCondition(per_subject=True),
    LearningCurve(),
    LearningCurve(unit="trials", folds=2),
    LearningCurve(unit="own_trials", sizes=[2, 3], folds=2),
]


def values(table, rows, column):
    return set(table[column].iloc[rows])


@given(designs, st.sampled_from(PARTITIONS + OTHERS), st.integers(0, 9))
def test_no_group_is_in_two_parts_of_a_fold_and_the_seed_fixes_the_folds(table, protocol, seed):
    folds = protocol.split(table, seed)
    assert [fold.index for fold in folds] == list(range(len(folds)))
    for fold, again in zip(folds, protocol.split(table, seed), strict=True):
        parts = [values(table, rows, "group") for rows in (fold.train, fold.validation, fold.test)]
        assert sum(map(len, parts)) == len(set.union(*parts))
        assert values(table, fold.train, "label") == {"left", "right"}
        assert np.array_equal(fold.train, again.train) and np.array_equal(fold.test, again.test)


@pytest.mark.parametrize("protocol", PARTITIONS, ids=repr)
@pytest.mark.parametrize("windows", [1, 2])
def test_each_trial_is_tested_once(protocol, windows):
    table = design(windows=windows)
    tested = np.concatenate([fold.test for fold in protocol.split(table)])
    assert sorted(tested) == list(range(len(table)))


@given(designs, st.integers(0, 9))
def test_leave_subject_out_validates_on_other_whole_subjects(table, seed):
    for fold in LeaveSubjectOut().split(table, seed):
        parts = [values(table, r, "subject") for r in (fold.train, fold.validation, fold.test)]
        assert all(parts) and len(parts[2]) == 1
        assert sum(map(len, parts)) == table["subject"].nunique()


def test_subjects_are_taken_in_natural_order():
    table = design(subjects=11, per_run=4)
    order = [table["subject"][fold.test[0]] for fold in LeaveSubjectOut().split(table)]
    assert order == [f"s{number}" for number in range(1, 12)]


def test_blocks_are_contiguous_in_time():
    table = design(subjects=1, runs=1, per_run=20)
    onsets = [sorted(table["onset"][f.test]) for f in WithinSubject(folds=4).split(table)]
    assert onsets == (3.0 * np.arange(20)).reshape(4, 5).tolist()


def test_the_papers_split_learns_from_35_trials_a_class_and_tests_the_rest():
    table = design(subjects=2, per_run=50)
    for fold in WithinSubject(by="random").split(table):
        learned = table["label"].iloc[np.r_[fold.train, fold.validation]]
        assert learned.value_counts().tolist() == [35, 35]
        assert len(fold.test) == 30


def test_transfer_fits_each_source_once_and_tests_every_subject():
    table = design()
    folds = Transfer().split(table)
    assert [fold.tags for fold in folds] == [{"source": f"s{n}"} for n in (1, 2, 3, 4)]
    for fold in folds:
        assert values(table, np.r_[fold.train, fold.validation], "subject") == {fold.tags["source"]}
        counts = table["subject"].iloc[fold.test].value_counts()
        assert counts.pop(fold.tags["source"]) == 12 and counts.tolist() == [40, 40, 40]


def test_pooled_folds_are_stratified():
    table = design(per_run=25, runs=2, subjects=4)
    for fold in PooledKFold(folds=4).split(table):
        assert table["label"].iloc[fold.test].value_counts().sort_index().tolist() == [26, 24]


def test_cross_condition_trains_on_one_condition_and_tests_the_other():
    table = design()
    (fold,) = CrossCondition(train="b").split(table)
    assert fold.tags == {"train_condition": "b"}
    assert values(table, fold.train, "condition") == {"b"}
    assert values(table, fold.test, "condition") == {"a"}


@pytest.mark.parametrize(
    ("unit", "sizes"), [("subjects", [1, 2, 3]), ("trials", [5, 10, 20, 40, 60])]
)
def test_a_learning_curve_grows_nested_training_sets_for_one_test_set(unit, sizes):
    table = design()
    folds = LearningCurve(unit=unit).split(table)[: len(sizes)]
    assert [fold.tags["train_size"] for fold in folds] == sizes
    learned = [{*fold.train, *fold.validation} for fold in folds]
    assert [len(rows) for rows in learned] == [s * (40 if unit == "subjects" else 2) for s in sizes]
    assert learned[0] < learned[1] < learned[2]
    assert len({tuple(fold.test) for fold in folds}) == 1


def test_a_subject_with_one_class_is_noted_and_the_others_go_on():
    table = design(subjects=3)
    table.loc[table["subject"] == "s2", "label"] = "left"
    folds, notes = WithinSubject(by="run").plan(table)
    assert {table["subject"][fold.test[0]] for fold in folds} == {"s1", "s3"}
    assert "subject s2" in notes[0] and "no right trial" in notes[0]


@given(designs)
def test_inner_folds_keep_subjects_whole(table):
    parts = [
        values(table, rows, "subject") for rows in inner_folds(table, 3, np.random.default_rng(0))
    ]
    assert len(parts) == 3 and sum(map(len, parts)) == table["subject"].nunique()


@pytest.mark.parametrize(
    ("protocol", "table", "words"),
    [
        (LeaveSubjectOut(), design(subjects=1), "within_subject"),
        (LeaveSubjectOut(folds=9), design(), "Lower protocol.folds"),
        (WithinSubject(by="random"), design(), "fewer than 35"),
        (WithinSubject(by="run"), design(runs=1), "protocol.by=blocks"),
        (CrossSession(), design(runs=1), "only one session"),
        (CrossCondition(), design(runs=1), "data.condition"),
        (CrossCondition(column="conditon"), design(), "Did you mean 'condition'"),
        (LearningCurve(sizes=[9]), design(), "only 3 subjects"),
    ],
)
def test_a_protocol_that_cannot_apply_says_what_to_change(protocol, table, words):
    with pytest.raises(InputError, match=words):
        protocol.split(table)


@given(designs, st.integers(1, 2))
def test_a_gap_removes_exactly_the_training_trials_beside_the_test_trials(table, gap):
    press = table["onset"].to_numpy() // 3
    plain = WithinSubject(by="blocks", folds=4).split(table)
    gapped = {tuple(f.test): f for f in WithinSubject(by="blocks", folds=4, gap=gap).split(table)}
    for fold in plain:
        recordings = table["recording"].to_numpy()
        same = recordings[fold.labelled, None] == recordings[fold.test]
        near = (same & (abs(press[fold.labelled, None] - press[fold.test]) <= gap)).any(axis=1)
        assert gapped[tuple(fold.test)].labelled.tolist() == fold.labelled[~near].tolist()
