"""Leaks are found where they are planted, and not in honest trials."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter, resample_poly

from bistable_dl import Trials
from bistable_dl.evaluation import LeaveSubjectOut, PooledKFold, Transfer, WithinSubject, evaluate
from bistable_dl.evaluation.leaks.search import find_leaks
from bistable_dl.results import compare, open_run
from bistable_dl.results.claims.leaks import Sides, leaks_of, overlapping
from bistable_dl.studies import Recordings
from bistable_dl.training import LDADecoder
from tests.toy import toy_trials

SUBJECTS, BLOCKS, POOLED = LeaveSubjectOut(), WithinSubject(by="blocks"), PooledKFold(folds=3)


def marks(trials, protocol=SUBJECTS):
    leaks = find_leaks(trials, protocol.split(trials.table)).leaks
    return {leak["kind"]: leak["voids_claim"] for leak in leaks}


def signal(seed, samples=4000):
    return lfilter([1], [1, -0.9], np.random.default_rng(seed).standard_normal((3, samples)))


def windows(signals, step=100, onsets=True):
    """Cut each subject's signal into windows of 100 samples, with random labels."""
    cuts = [(k, at) for k, x in enumerate(signals) for at in range(0, x.shape[1] - 99, step)]
    subject, start = np.array(cuts).T
    data = [signals[k][:, at : at + 100] for k, at in cuts]
    labels = np.random.default_rng(0).choice(["a", "b"], len(cuts))
    columns = {"onset": start / 100} if onsets else {}
    return Trials.from_arrays(data, labels, sfreq=100, subject=subject, **columns)


COPIES = {
    "as it is": lambda x: x,
    "in another unit, with an offset": lambda x: 1e6 * x + 40,
    "inverted": lambda x: -x,
    "in five bits": lambda x: (2 * x).round(),
    "cropped between two windows": lambda x: x[:, 1337:3100],
    "through half the rate": lambda x: resample_poly(resample_poly(x, 1, 2, axis=1), 2, 1, axis=1),
}


@pytest.mark.parametrize("saved", COPIES)
@pytest.mark.parametrize("onsets", [True, False])
def test_a_recording_under_two_subjects_is_named_however_it_was_saved(saved, onsets):
    signals = [lfilter(np.hanning(7), 1, signal(seed)) for seed in range(3)]
    trials = windows([*signals, COPIES[saved](signals[1])], onsets=onsets)
    (leak,) = find_leaks(trials, BLOCKS.split(trials.table)).leaks
    assert leak["voids_claim"]
    assert "two subjects, 1 and 3" in leak["message"]


def test_the_doubled_recording_of_the_ssvep_study_is_the_only_leak_there(real_data):
    parts, rows = [], []
    for file in sorted((real_data / "ssvep").glob("*/*_raw.fif")):
        x = mne.io.read_raw_fif(file).get_data("eeg")
        for start, _, code in mne.read_events(str(file).replace("_raw", "-eve")):
            if code <= 4:
                parts.append(x[:, start + 512 : start + 1024])
                rows.append((file.parent.name, file.name, start / 256, code))
    table = pd.DataFrame(rows, columns=["subject", "recording", "onset", "label"])
    trials = Trials(parts, table, mne.create_info(8, 256))
    (leak,) = find_leaks(trials, SUBJECTS.split(trials.table)).leaks
    assert "subject03 and subject07" in leak["message"]


@pytest.mark.parametrize("onsets", [True, False])
@pytest.mark.parametrize("shared", ["hum", "drift", "evoked"])
def test_signals_that_only_resemble_each_other_are_no_leak(shared, onsets):
    time = np.arange(4000)
    common = {"hum": np.sin(np.pi * time / 5), "drift": time / 20, "evoked": time % 100 == 50}
    trials = windows([signal(seed) + 300 * common[shared] for seed in range(4)], onsets=onsets)
    assert marks(trials) == marks(trials, POOLED) == {}


@given(st.integers(1, 5), st.sampled_from([1, 2, 3, 4, 9, 16, 33]), st.integers(0, 99))
def test_noise_of_any_shape_has_no_leak(channels, samples, seed):
    data = np.random.default_rng(seed).standard_normal((120, channels, samples))
    trials = Trials.from_arrays(data, ["a", "b"] * 60, sfreq=10, subject=np.arange(120) // 30)
    assert marks(trials, POOLED) == {}


def test_a_stray_copy_cautions_and_many_void():
    trials = toy_trials(subjects=2, per_subject=60)
    for count, voids in ((1, False), (10, True)):
        data = trials.data.copy()
        data[30 : 30 + count] = (data[:count] * 1e6).round(2) + 40
        assert marks(trials.with_data(data), BLOCKS) == {"duplicate_trials": voids}
        assert marks(trials.with_data(data), SUBJECTS) == {}


@pytest.mark.parametrize("onsets", [True, False])
def test_overlap_counts_by_how_much_of_it_crosses_a_split(onsets):
    trials = windows([signal(seed, 12_000) for seed in range(2)], step=50, onsets=onsets)
    assert marks(trials, POOLED) == {"overlap": True}
    assert marks(trials, BLOCKS) == {"overlap": False}
    assert marks(trials, SUBJECTS) == marks(trials, Transfer(train_per_class=20)) == {}


def test_made_up_onsets_are_no_overlap():
    trials = toy_trials()
    assert marks(trials.with_columns(onset=np.arange(96) / 64), POOLED) == {}


@given(st.lists(st.tuples(st.integers(0, 200), st.booleans()), min_size=1))
def test_overlaps_are_those_that_comparing_every_pair_finds(trials):
    starts, tested = (np.array(column) for column in zip(*trials, strict=True))
    fold = Sides(np.flatnonzero(~tested), np.flatnonzero(tested))
    expected = [
        row
        for row in fold.scored
        if any(20 - abs(starts[row] - starts[other]) >= 4 for other in fold.seen)
    ]
    assert overlapping(starts.astype(float), 20, [fold])[0].tolist() == expected


@pytest.mark.parametrize(
    ("column", "kind"), [("session", "session"), ("run", "run"), ("recording", "file")]
)
def test_a_class_by_recording_voids_only_if_the_recording_is_on_both_sides(column, kind):
    trials = toy_trials()
    trials = trials.with_columns(**{column: trials.table["subject"] + trials.table["label"]})
    assert marks(trials, SUBJECTS) == {f"class_by_{kind}": False}
    assert marks(trials, POOLED) == {f"class_by_{kind}": True}


def test_one_class_of_three_in_its_own_file_is_marked():
    trials = toy_trials(classes=3)
    assert marks(trials.with_columns(recording=trials.y == 2), POOLED) == {"class_by_file": True}


def test_patients_against_controls_can_be_tested_on_new_subjects():
    trials = toy_trials().with_columns(label=np.repeat(["left", "right"] * 2, 24))
    assert marks(trials, SUBJECTS) == {"class_by_subject": False}
    assert marks(trials, POOLED) == {"class_by_subject": True}


def test_rare_targets_and_a_file_for_each_trial_are_no_leak():
    trials = toy_trials(per_subject=100)
    rare = np.where(np.random.default_rng(0).random(400) < 0.08, "left", "right")
    assert marks(trials.with_columns(label=rare, run=np.arange(400) // 25), POOLED) == {}
    assert marks(trials.with_columns(recording=np.arange(400)), POOLED) == {}


def test_nothing_is_claimed_from_a_copied_file_even_in_a_folder_without_marks(tmp_path):
    for subject in range(4):
        raw = mne.io.RawArray(
            1e-5 * signal(subject % 3), mne.create_info(["C3", "Cz", "C4"], 100, "eeg")
        )
        raw.set_annotations(mne.Annotations(np.arange(38), 0, ["a", "b"] * 19))
        raw.save(tmp_path / f"sub-{subject}_raw.fif")
    (tmp_path / "sub-3_raw.fif").write_bytes((tmp_path / "sub-0_raw.fif").read_bytes())
    study = Recordings(path=tmp_path / "*.fif", classes=["a", "b"], tmax=1.5)
    run = evaluate(study, LDADecoder(), POOLED, tmp_path / "out")
    stored = {leak["kind"] for leak in run.record["leaks"]}
    assert stored == {"duplicate_recording", "overlap"}

    older = {key: value for key, value in run.record.items() if key not in ("leaks", "trained_on")}
    (run.path / "run.json").write_text(json.dumps(older))
    derived = leaks_of(open_run(run.path))
    assert {leak["kind"] for leak in derived} == stored
    assert "two subjects, 0 and 3" in derived[0]["message"]
    assert compare(tmp_path / "out").summary["p_value"].isna().all()

    folds = {file: file.stat().st_mtime_ns for file in run.path.glob("folds/*")}
    again = evaluate(study, LDADecoder(), POOLED, tmp_path / "out")
    assert open_run(again.path).record["leaks"] == run.record["leaks"]
    assert folds == {file: file.stat().st_mtime_ns for file in run.path.glob("folds/*")}
