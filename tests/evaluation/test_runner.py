import errno
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError, Trials
from bistable_dl.evaluation import LeaveSubjectOut, Transfer, cross_validate, evaluate
from bistable_dl.evaluation.workers import visible_gpus, worker_environments
from bistable_dl.results.run import find_runs, open_run
from tests.evaluation.probe import Probe, fits
from tests.toy import toy_trials

TRIALS = toy_trials()


@pytest.fixture
def probe(tmp_path):
    (tmp_path / "diary").mkdir()
    return Probe(diary=str(tmp_path / "diary"))


def test_the_tables_have_the_documented_columns(tmp_path):
    run = evaluate(TRIALS.with_columns(fold=7), Probe(), LeaveSubjectOut(), tmp_path)
    predictions, scores = (pd.read_csv(run.path / n) for n in ("predictions.csv", "scores.csv"))
    assert " ".join(predictions.columns[:7]) == "fold subject trial label predicted p_left p_right"
    assert (predictions["trial_fold"] == 7).all()
    assert " ".join(scores) == (
        "fold subject n accuracy balanced_accuracy roc_auc sensitivity specificity "
        "chance_threshold fit_seconds device"
    )
    hits = (predictions["label"] == predictions["predicted"]).groupby(predictions["subject"]).mean()
    assert scores["accuracy"].tolist() == hits.tolist() and hits.min() > 0.9
    assert run.complete and run.record["format_version"] == 1


def test_stored_predictions_equal_those_made_in_memory(tmp_path):
    stored = evaluate(TRIALS, Probe(), Transfer(), tmp_path, seed=3).predictions
    made = cross_validate(TRIALS, Probe(), Transfer(), seed=3)
    pd.testing.assert_frame_equal(stored, made, check_exact=True)


def test_awkward_names_stay_as_they_are(tmp_path):
    names = {"s1": "01", "s2": "1", "s3": "NA", "s4": "=cmd"}
    labels = TRIALS.table["label"].map({"left": "None", "right": "007"})
    trials = Trials.from_arrays(
        TRIALS.data, labels, sfreq=64, subject=TRIALS.table["subject"].map(names)
    )
    run = evaluate(trials, Probe(), LeaveSubjectOut(), tmp_path)
    assert set(run.subject_scores()["subject"]) == set(names.values())
    assert set(run.predictions["predicted"]) == {"None", "007"}


def test_folds_run_singly_in_any_order_make_the_same_results(tmp_path, probe):
    for count, fold in enumerate([2, 0, 3, 1], 1):
        run = evaluate(TRIALS, probe, LeaveSubjectOut(fold=fold), tmp_path / "single")
        assert (run.record["folds_done"], run.complete) == (count, count == 4)
        assert run.predictions["fold"].nunique() == count
    evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "single")
    assert len(fits(probe.diary)) == 4
    whole = evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "whole")
    pd.testing.assert_frame_equal(run.predictions, whole.predictions)


def test_whatever_changes_a_result_changes_the_folder(tmp_path):
    evaluate(TRIALS, Probe(), LeaveSubjectOut(), tmp_path)
    evaluate(TRIALS, Probe(), LeaveSubjectOut(), tmp_path, seed=1)
    evaluate(TRIALS, Probe(noise=0), LeaveSubjectOut(), tmp_path)
    evaluate(TRIALS, Probe(), LeaveSubjectOut(folds=2), tmp_path)
    evaluate(toy_trials(effect=2), Probe(), LeaveSubjectOut(), tmp_path)
    assert len(find_runs(tmp_path)) == 5


def test_a_failing_fold_is_recorded_and_only_it_is_retried(tmp_path, probe):
    (fault := Path(probe.diary) / "fail-s2").touch()
    with pytest.raises(RuntimeError, match="Fold 1: ZeroDivisionError: planted fault"):
        evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "out")
    (run,) = find_runs(tmp_path / "out")
    assert not run.complete and set(run.scores["subject"]) == {"s1", "s3", "s4"}
    (failure,) = run.record["failures"]
    assert failure["fold"] == 1 and failure["error"].startswith("ZeroDivisionError: planted fault")
    assert "probe.py" in failure["error"] and "fitting.py" not in failure["error"]
    fault.unlink()
    run = evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "out")
    assert run.complete and not run.record["failures"] and len(fits(probe.diary)) == 5


def test_two_workers_match_one_and_a_dead_worker_costs_only_its_fold(tmp_path, probe):
    (fault := Path(probe.diary) / "die-s1").touch()
    with pytest.raises(RuntimeError, match=r"1 folds failed.*SIGKILL"):
        evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "two", workers=2)
    processes = {pid for pid, _ in fits(probe.diary)}
    assert os.getpid() not in processes and len(processes) in (2, 3)
    fault.unlink()
    two = evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "two")
    assert len(fits(probe.diary)) == 5
    one = evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "one")
    pd.testing.assert_frame_equal(two.predictions, one.predictions, check_exact=True)


def test_workers_share_out_cores_and_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, 5")
    environments = worker_environments(3, cores=8, gpus=visible_gpus())
    assert [e["CUDA_VISIBLE_DEVICES"] for e in environments] == ["3", "5", "3"]
    assert {e["OMP_NUM_THREADS"] for e in environments} == {"2"}


def test_memory_mapped_trials_reach_workers_by_name(tmp_path):
    np.save(tmp_path / "x.npy", TRIALS.data)
    mapped = TRIALS.with_data(np.load(tmp_path / "x.npy", mmap_mode="r"))
    assert len(pickle.dumps(mapped)) < TRIALS.data.nbytes / 4
    assert np.array_equal(
        pickle.loads(pickle.dumps(mapped.select([5, 2]))).data, TRIALS.data[[5, 2]]
    )
    tail = TRIALS.select(slice(90, None)).with_data(mapped.data[90:])
    assert np.array_equal(pickle.loads(pickle.dumps(tail)).data, TRIALS.data[90:])


@pytest.mark.parametrize("writes", range(9))
def test_a_disk_that_fills_at_any_write_leaves_earlier_results_readable(
    tmp_path, monkeypatch, probe, writes
):
    first = evaluate(TRIALS, probe, LeaveSubjectOut(fold=0), tmp_path / "out")
    before, room, write = first.predictions, iter(range(writes)), Path.write_text

    def half_write(path, text, **options):
        if next(room, None) is None:
            write(path, text[: len(text) // 2], **options)
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, text, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "write_text", half_write)
        evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "out")
    run = open_run(first.path)
    assert not run.complete and not list(run.path.rglob(".tmp*"))
    pd.testing.assert_frame_equal(run.predictions[: len(before)], before)
    assert evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "out").complete
    assert len(fits(probe.diary)) <= 5


@pytest.mark.parametrize("name", ["predictions.csv", "run.json", "config.yaml", "folds/00001.json"])
def test_a_damaged_file_is_rebuilt(tmp_path, probe, name):
    run = evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "out")
    before = run.predictions
    (run.path / name).write_text('{"ind')
    again = evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path / "out")
    pd.testing.assert_frame_equal(again.predictions, before)
    assert again.config and len(fits(probe.diary)) == 4 + name.startswith("folds")


def test_results_of_a_newer_format_are_named_and_left_alone(tmp_path):
    run = evaluate(TRIALS, Probe(), LeaveSubjectOut(), tmp_path)
    (run.path / "run.json").write_text(json.dumps(run.record | {"format_version": 99}))
    for attempt in (
        lambda: open_run(run.path),
        lambda: evaluate(TRIALS, Probe(), LeaveSubjectOut(), tmp_path),
    ):
        with pytest.raises(InputError, match="format version 99"):
            attempt()


def test_the_validation_score_comes_from_held_out_training_subjects(tmp_path, probe):
    assert evaluate(TRIALS, probe, LeaveSubjectOut(), tmp_path).record["validation_score"] is None
    flipped = TRIALS.table["label"].where(
        TRIALS.table["subject"] != "s1",
        TRIALS.table["label"].map({"left": "right", "right": "left"}),
    )
    protocol = LeaveSubjectOut(always_validate=True, fold=0)
    run = evaluate(TRIALS.with_columns(label=flipped), probe, protocol, tmp_path)
    assert len(fits(probe.diary)[-1][1]) == 2
    assert run.scores["accuracy"][0] < 0.1 and run.record["validation_score"] > 0.9


def test_a_folder_in_format_1_opens(tmp_path):
    """The files as format 1 wrote them. Never edit these to suit a change: migrate."""
    (tmp_path / "folds").mkdir()
    (tmp_path / "config.yaml").write_text("seed: 0\n")
    record = {"format_version": 1, "complete": True, "simulated": False, "classes": ["a", "b"]}
    record["text_columns"] = ["subject", "trial", "label", "predicted"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    (tmp_path / "predictions.csv").write_text(
        "fold,subject,trial,label,predicted,p_a,p_b\n0,01,1,a,a,0.8,0.2\n0,01,2,b,a,0.6,0.4\n"
    )
    (tmp_path / "folds" / "00000.json").write_text(
        '{"index": 0, "tags": {}, "trials": ["1", "2"], "probabilities": [[0.8, 0.2], [0.6, 0.4]],'
        '"n_train": 9, "n_validation": 0, "fit_seconds": 0.1, "validation_score": null,'
        '"details": {}, "history": [{"step": 1, "train_loss": 0.5}]}'
    )
    run = open_run(tmp_path)
    assert run.subject_scores().loc[0, ["subject", "accuracy", "roc_auc"]].tolist() == [
        "01",
        0.5,
        1,
    ]
    assert run.folds[0].history == [{"step": 1, "train_loss": 0.5}] and run.config == {"seed": 0}
