from dataclasses import dataclass, replace

import numpy as np
import pytest

from bistable_dl import InputError
from bistable_dl._cache.csvfile import read_csv
from bistable_dl.evaluation import (
    GridSearch,
    LeaveSubjectOut,
    OptunaSearch,
    WithinSubject,
    evaluate,
)
from bistable_dl.evaluation.fitting import fit_fold
from bistable_dl.training.decoder import FitContext
from tests.evaluation.probe import Probe, fits
from tests.toy import toy_trials

TRIALS = toy_trials(subjects=5, effect=0.4)
GRID = GridSearch(space={"model": {"noise": [30.0, 0.0, 10.0]}})
OPTUNA = OptunaSearch(space={"model.noise": {"low": 0.01, "high": 30, "log": True}}, trials=12)


@pytest.mark.parametrize("protocol", [LeaveSubjectOut(), WithinSubject(folds=2)], ids=repr)
def test_the_grid_finds_the_planted_best_and_each_folds_choice_is_in_the_results(
    tmp_path, protocol
):
    run = evaluate(TRIALS, GRID.around(Probe()), protocol, tmp_path)
    table = read_csv(run.path / "search.csv")
    assert len(table) == 3 * len(run.folds)
    chosen = [fold.details["search"]["chosen"]["model.noise"] for fold in run.folds]
    assert table["model.noise"][table["chosen"]].tolist() == chosen
    assert chosen.count(0.0) >= 0.8 * len(chosen)
    assert run.record["validation_score"] == pytest.approx(
        table["inner_score"][table["chosen"]].mean()
    )


@pytest.mark.parametrize("search", [GRID, OPTUNA], ids=["grid", "optuna"])
def test_the_search_never_reads_a_test_subject(tmp_path, search):
    fold = LeaveSubjectOut().split(TRIALS.table)[0]
    spoiled = TRIALS.data.copy()
    spoiled[fold.test] = np.nan
    labels = TRIALS.table["label"].where(TRIALS.table["subject"] != "s1", "left")
    decoder = search.around(Probe(validates=True, diary=str(tmp_path)))
    clean = fit_fold(TRIALS, decoder, fold)
    other = fit_fold(TRIALS.with_data(spoiled).with_columns(label=labels), decoder, fold)
    assert clean.details == other.details and np.array_equal(clean.centres, other.centres)
    assert set.union(*(seen for _, seen in fits(tmp_path))) == {"s2", "s3", "s4", "s5"}


def test_optuna_prunes_poor_candidates_and_settles_on_little_noise():
    found = OPTUNA.around(Probe()).fit(TRIALS).details["search"]
    pruned = [c for c in found["candidates"] if c["state"] == "pruned"]
    assert pruned and all(len(c["scores"]) < 3 for c in pruned)
    assert found["chosen"]["model.noise"] < 0.5
    unpruned = replace(OPTUNA, prune=False).around(Probe()).fit(TRIALS).details["search"]
    assert {c["state"] for c in unpruned["candidates"]} == {"complete"}


def test_an_interrupted_search_resumes_to_the_same_result_without_repeating_a_candidate(tmp_path):
    def stop_at_seven(done, total):
        if done == 7:
            raise KeyboardInterrupt

    decoder = OPTUNA.around(Probe(diary=str(tmp_path)))
    whole = decoder.fit(TRIALS)
    cost = len(fits(tmp_path))
    with pytest.raises(KeyboardInterrupt):
        decoder.fit(TRIALS, None, FitContext(checkpoints=tmp_path / "c", progress=stop_at_seven))
    resumed = decoder.fit(TRIALS, None, FitContext(checkpoints=tmp_path / "c"))
    assert resumed.details == whole.details and len(fits(tmp_path)) == 2 * cost


@pytest.mark.parametrize(
    ("space", "words"),
    [
        ({"model": {"noize": [1]}}, "Did you mean 'noise'"),
        ({"model.noise": {"low": 0, "high": 1, "log": True}}, "above 0"),
        ({"model.noise": {"low": 2, "high": 1}}, "above 2"),
        ({"data.tmax": [1, 2]}, "only keys of model, optimizer"),
        (None, "nothing to search"),
    ],
)
def test_a_bad_space_is_refused(space, words):
    with pytest.raises(InputError, match=words):
        GridSearch(space=space).around(Probe())


@dataclass(frozen=True, kw_only=True)
class Hungry(Probe):
    fault: str = "CUDA out of memory. Tried to allocate 2.00 GiB"

    def fit(self, train, validation=None, context=None):
        if self.noise == 30:
            raise RuntimeError(self.fault)
        return super().fit(train, validation, context)


def test_a_candidate_that_runs_out_of_gpu_memory_fails_alone(tmp_path):
    run = evaluate(TRIALS, GRID.around(Hungry()), LeaveSubjectOut(folds=2), tmp_path)
    table = read_csv(run.path / "search.csv")
    assert table["state"].tolist() == ["failed", "complete", "complete"] * 2
    assert "out of memory" in table["error"][0] and "search.csv" in run.warnings[0]
    with pytest.raises(RuntimeError, match="a bug"):
        GRID.around(Hungry(fault="a bug")).fit(TRIALS)
