import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.claims.studies import EarlyToLate, Study
from bistable_dl import Trials
from bistable_dl.evaluation import (
    CrossCondition,
    CrossSession,
    LearningCurve,
    LeaveSubjectOut,
    PooledKFold,
    Transfer,
    WithinSubject,
    evaluate,
)
from bistable_dl.evaluation.protocols.calibration import Calibration
from bistable_dl.results.claims.runs import assess, headline_rows, seen
from bistable_dl.results.claims.timeline import Timeline
from bistable_dl.results.claims.training_rows import as_ranges, from_ranges
from bistable_dl.results.claims.verdict import judge
from bistable_dl.training import LDADecoder


def trials_of(study, seed=0):
    rng = np.random.default_rng(seed)
    table = study.table(rng)
    return Trials.from_arrays(study.signals(table, 1.0, rng), sfreq=1, **table)


def verdict_of(study, protocol, answer=lambda rows: rows["label"]):
    table = trials_of(study).table
    folds = protocol.split(table)
    rows = pd.concat(table.iloc[f.test].assign(fold=f.index, **f.tags) for f in folds)
    rows = headline_rows(rows.assign(predicted=answer), list(folds[0].tags))[0]
    return judge(rows, table, {fold.index: fold.labelled for fold in folds})


@pytest.mark.parametrize(
    ("study", "protocol", "test"),
    [
        (Study(), LeaveSubjectOut(), "corrected t-test over 8 subjects"),
        (Study(), WithinSubject(), "one-sided t-test over 8 subjects"),
        (Study(), PooledKFold(folds=3), "corrected t-test over 8 subjects"),
        (Study(), Transfer(), "jackknife over 8 subjects"),
        (Study(), Calibration(sizes=[0, 2], folds=2), "corrected t-test over 8 subjects"),
        (Study(one_class_per="subject"), LeaveSubjectOut(), "8 subjects in groups by class"),
        (Study(subjects=1, runs=5), WithinSubject(), "corrected t-test over 5 test folds"),
        (Study(subjects=1, trials=200), EarlyToLate(), "over 8 time spans"),
        (Study(trials=80, dwell=8), EarlyToLate(), "t-test over 8 subjects, without the"),
    ],
)
def test_the_test_follows_from_the_folds(study, protocol, test):
    verdict = verdict_of(study, protocol)
    assert test in verdict.test and verdict.above_chance and verdict.score == pytest.approx(1)


def test_the_gap_that_is_advised_makes_blocks_testable():
    study, blocks = Study(subjects=4, trials=100, dwell=10), WithinSubject(by="blocks")
    gap = int(re.search(r"protocol.gap=(\d+)", verdict_of(study, blocks).obstacle)[1])
    assert verdict_of(study, replace(blocks, gap=gap)).above_chance


@pytest.mark.parametrize(("unit", "named"), [("subject", "subject"), ("run", "session")])
def test_a_class_that_follows_from_a_shared_place_is_not_testable(unit, named):
    verdict = verdict_of(Study(runs=2, one_class_per=unit), PooledKFold(folds=3))
    assert np.isnan(verdict.p_value) and f"each {named} holds one class" in verdict.obstacle


def test_two_tested_runs_of_one_class_each_are_not_many_time_spans():
    verdict = verdict_of(Study(subjects=1, runs=4, trials=60, one_class_per="run"), EarlyToLate())
    assert "at least two sessions" in verdict.obstacle


def test_knowing_each_runs_commonest_answer_earns_exactly_nothing():
    def commonest(rows):
        return rows.groupby("recording")["label"].transform(lambda x: x.mode()[0])

    verdict = verdict_of(Study(runs=2, bias=1.5), PooledKFold(folds=3), commonest)
    assert verdict.score == pytest.approx(0.5) and "smallest effect" in verdict.sentence


def test_memory_is_where_the_labels_correlation_fades():
    rng = np.random.default_rng(0)
    labels = (rng.random(20_000) < 0.1).cumsum() % 2  # a correlation of 0.8 ** lag
    table = pd.DataFrame({"trial": range(len(labels)), "subject": "1", "label": labels})
    assert Timeline(table).neighbour_correlation == pytest.approx(0.8, abs=0.02)
    assert Timeline(table).memory == pytest.approx(np.log(3 / 20_000**0.5) / np.log(0.8), abs=2)
    assert Timeline(table.assign(onset=rng.permutation(len(labels)))).memory == 0
    windows = table.assign(label=rng.integers(2, size=2000).repeat(10), group=table["trial"] // 10)
    assert Timeline(windows).memory == 0


@given(st.sets(st.integers(0, 40)))
def test_rows_survive_as_ranges(rows):
    assert from_ranges(as_ranges(np.array(list(rows), dtype=int))).tolist() == sorted(rows)


@pytest.mark.parametrize(
    "protocol",
    [
        LeaveSubjectOut(folds=2),
        WithinSubject(by="run"),
        WithinSubject(by="random", train_per_class=5),
        PooledKFold(folds=2),
        Transfer(),
        CrossSession(per_subject=False),
        CrossCondition(column="session", per_subject=True),
        LearningCurve(folds=2, sizes=[1]),
        EarlyToLate(),
    ],
    ids=lambda protocol: type(protocol).__name__,
)
def test_a_folder_that_stores_no_training_rows_gets_the_same_verdict(tmp_path, protocol):
    trials = trials_of(Study(subjects=4, runs=2, dwell=5))
    run = evaluate(trials, LDADecoder(shrinkage=0.1), protocol, tmp_path)
    later = ("trained_on", "leaks", "test_subject_seen")
    old = replace(run, record={k: v for k, v in run.record.items() if k not in later})
    assert assess([old]).verdict.sentence == assess([run]).verdict.sentence
    assert seen(old) == ("nothing" if isinstance(protocol, Transfer) else seen(run))
