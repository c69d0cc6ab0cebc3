"""Each control fires where its confound is planted, and stays quiet where it is not."""

import dataclasses

import numpy as np
import pytest

from bistable_dl import Trials
from bistable_dl._viz.chart import Chart
from bistable_dl.evaluation import LeaveSubjectOut, PooledKFold
from bistable_dl.evaluation.audit.runner import run_audit
from bistable_dl.studies import NeckerEEG
from bistable_dl.training import make_decoder
from tests.toy import toy_trials

LDA = make_decoder("lda", bins=8)
SUBJECTS = LeaveSubjectOut(folds=3)


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr(Chart, "render", lambda chart, kind: b"")


def necker(effect=0, ocular="auto", **confound):
    sizes = {"subjects": 6, "key_trials": 40, "voice_trials": 0, "sfreq": 100}
    return NeckerEEG(
        effect=effect,
        simulation=sizes | confound,
        band=[1, 30],
        notch=None,
        resample=None,
        ocular=ocular,
    )


def audit(data, out, *controls, protocol=SUBJECTS, **settings):
    only = {"controls": controls} if controls else {}
    table = run_audit(data, LDA, protocol, out, permutations=4, **only, **settings)
    return table.assign(status=table["verdict"].str.split(":").str[0]).set_index("control")


def test_a_clean_study_gets_no_warning(tmp_path):
    table = audit(necker(effect=1), tmp_path)
    assert len(table) == 8
    assert table["status"].drop("sample_split").eq("OK").all(), table["verdict"].tolist()
    assert table["verdict"].str.endswith("(simulated)").all()


@pytest.mark.parametrize(
    ("confound", "fires"),
    [
        ({"eye_movement": 3, "ocular": None}, {"frontal_only", "eog_only"}),
        ({"before_event": 1}, {"before_event"}),
        ({"trial_order": 1}, {"trial_order"}),
    ],
)
def test_a_planted_confound_fires_its_control_alone(tmp_path, confound, fires):
    controls = ("frontal_only", "eog_only", "before_event", "trial_order", "duplicates")
    table = audit(necker(**confound), tmp_path, *controls)
    assert set(table.index[table["status"] == "Warning"]) == fires, table["verdict"].tolist()


def test_a_subject_recorded_twice_is_found(tmp_path):
    verdict = audit(necker(duplicates=1), tmp_path, "duplicates")["verdict"]["duplicates"]
    assert verdict.startswith("Warning")
    assert "identical copy" in verdict


def test_shuffled_labels_expose_a_decoder_that_recognises_subjects(tmp_path):
    trials = toy_trials(effect=0, per_subject=40)
    subject = np.repeat(np.arange(4), 40)
    rare = np.random.default_rng(0).random(160) < 0.1
    marked = trials.with_data(trials.data + 1e-5 * np.eye(6)[subject, :, None])
    lopsided = marked.with_columns(label=np.where((subject % 2 == 0) != rare, "left", "right"))
    for name, data, status in (("lopsided", lopsided, "Warning"), ("even", marked, "OK")):
        table = audit(data, tmp_path / name, "shuffled_labels", protocol=PooledKFold(folds=3))
        assert table["status"]["shuffled_labels"] == status


def test_unequal_classes_alone_fire_nothing(tmp_path):
    trials = toy_trials(effect=0, per_subject=60)
    labels = np.where(np.random.default_rng(0).random(240) < 0.85, "left", "right")
    table = audit(trials.with_columns(label=labels), tmp_path)
    assert table["accuracy"]["trial_order"] > 0.7
    assert "Warning" not in set(table["status"])
    assert table["status"]["baseline"] == "Caution"


def test_splitting_samples_deceives_on_slow_signals_only(tmp_path):
    white = toy_trials(effect=0)
    slow = white.with_data(white.data.cumsum(axis=-1))
    quiet, fired = (
        audit(trials, tmp_path, "sample_split").loc["sample_split"] for trials in (white, slow)
    )
    assert (quiet["status"], fired["status"]) == ("OK", "Caution")
    assert fired["accuracy"] > 0.85


def test_rescaled_and_rounded_copies_are_duplicates(tmp_path):
    trials = toy_trials()
    data = trials.data.copy()
    data[24:29] = (data[:5] * 1e6).round(1) + 40
    verdict = audit(trials.with_data(data), tmp_path, "duplicates")["verdict"]["duplicates"]
    assert verdict.startswith("Warning: 10 of 96 test trials have an identical copy")


def test_overlap_counts_only_if_it_is_real_and_crosses_a_split(tmp_path):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(3, 41 * 16))
    windows = np.stack([signal[:, 16 * k : 16 * k + 32] for k in range(40)])

    def verdict(data, **columns):
        onset = np.arange(40) / 2
        trials = Trials.from_arrays(data, ["a", "b"] * 20, sfreq=32, onset=onset, **columns)
        table = audit(trials, tmp_path, "duplicates", protocol=PooledKFold(folds=2))
        return table["verdict"]["duplicates"]

    assert "overlap in time" in verdict(windows)
    assert verdict(rng.normal(size=windows.shape)).startswith("OK")
    windows[::2, :, :16] = rng.normal(size=(20, 3, 16))  # only the two of a group still overlap
    assert "exist (20), but none lies across" in verdict(windows, group=np.arange(40) // 2)


def test_a_control_that_does_not_apply_says_why(tmp_path):
    trials = toy_trials().pick(["C3", "O1", "O2"])
    verdicts = audit(trials, tmp_path, "frontal_only", "eog_only", "before_event")["verdict"]
    assert verdicts["frontal_only"].startswith("Not applicable: No channel is known to lie beside")
    assert verdicts["eog_only"] == "Not applicable: These trials have no EOG channel."
    assert "no signal from before the event" in verdicts["before_event"]


def test_windows_around_a_press_are_no_confound(tmp_path):
    trials = toy_trials(effect=0).with_columns(
        label=["left", "right"] * 48, group=np.arange(96) // 2
    )
    table = audit(trials, tmp_path, "before_event", "trial_order")
    assert "itself one of the classes" in table["verdict"]["before_event"]
    assert table["accuracy"]["trial_order"] == 0.5


def test_frontal_channels_are_read_even_if_the_configuration_leaves_them_out(tmp_path):
    study = dataclasses.replace(necker(eye_movement=3, ocular=None), channels="occipital")
    assert audit(study, tmp_path, "frontal_only")["status"]["frontal_only"] == "Warning"
