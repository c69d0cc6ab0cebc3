"""Each control fires where its confound is planted, and stays quiet where it is not."""

import dataclasses

import mne
import numpy as np
import pytest

from bistable_dl._viz.chart import Chart
from bistable_dl.evaluation import LeaveSubjectOut, PooledKFold, WithinSubject
from bistable_dl.evaluation.audit.runner import run_audit
from bistable_dl.studies import NeckerEEG, Recordings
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
    assert len(table) == 12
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
    assert "under two subjects, 01 and 06" in verdict


def test_shuffled_labels_expose_a_decoder_that_recognises_subjects(tmp_path):
    trials = toy_trials(effect=0, per_subject=40)
    subject = np.repeat(np.arange(4), 40)
    rare = np.random.default_rng(0).random(160) < 0.1
    marked = trials.with_data(trials.data + 1e-5 * np.eye(6)[subject, :, None])
    lopsided = marked.with_columns(label=np.where((subject % 2 == 0) != rare, "left", "right"))
    for name, data, status in (("lopsided", lopsided, "Warning"), ("even", marked, "Caution")):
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


@pytest.mark.parametrize(("decoded", "status"), [("column", "Warning"), ("class", "OK")])
@pytest.mark.parametrize("name", ["reaction_time", "side_of_screen"])
def test_matching_tells_a_decoded_column_from_a_decoded_class(tmp_path, name, decoded, status):
    trials, rng = toy_trials(effect=0, subjects=6, per_subject=100), np.random.default_rng(1)
    size = trials.y + 0.6 * rng.standard_normal(len(trials))
    graded = name == "reaction_time"
    size = size if graded else (size > 0.5).astype(float)
    data = trials.data.copy()
    data[:, 2] += 2e-5 * (size if decoded == "column" else trials.y)[:, None]
    column = 5 + size if graded else np.where(size, "left", "right")
    trials = trials.with_data(data).with_columns(**{name: column}, luck=rng.random(len(trials)))
    found = audit(trials, tmp_path, "table_confounds").loc["table_confounds"]
    assert found["status"] == status, found["verdict"]
    assert "Not shown to predict the class: luck" in found["verdict"]


def test_a_hand_that_is_the_class_is_a_confound_and_its_code_is_not(tmp_path):
    trials = toy_trials().with_columns(code=toy_trials().y + 1)

    def verdict(trials, **options):
        return audit(trials, tmp_path, "table_confounds", **options)["verdict"]["table_confounds"]

    assert verdict(trials).startswith("Not applicable")
    assert verdict(trials, confounds=["code"]).startswith("Warning")
    assert "cannot tell the class from hand" in verdict(trials.with_columns(hand=trials.y))


def test_a_responding_hand_inside_the_window_fires_the_press_control(tmp_path):
    """At 0.45 s the press is outside, but the zero-phase high-pass carries it in."""
    for tmax, phase, status in (
        (1.4, "zero", "Warning"),
        (0.45, "zero", "Warning"),
        (0.45, "causal", "OK"),
    ):
        study = dataclasses.replace(necker(hand=3), tmax=tmax, phase=phase)
        found = audit(study, tmp_path, "button_press").loc["button_press"]
        assert found["status"] == status, found["verdict"]


def test_presses_are_found_among_the_events_of_a_real_recording(tmp_path, real_data):
    study = Recordings(
        path=real_data / "eeglab", classes={"seen": "square", "pressed": "rt"}, tmax=0.5
    )
    verdicts = [
        audit(study, tmp_path, "button_press", protocol=WithinSubject(), presses=presses)["verdict"]
        for presses in ([], ["button"])
    ]
    assert "window in 9" in verdicts[0]["button_press"]
    assert verdicts[1]["button_press"].startswith("Failed: --presses names button")


def test_a_difference_made_by_correcting_each_trial_is_exposed(tmp_path):
    """Both classes have one evoked wave. Only in one does the EOG have its shape."""
    rng, wave = np.random.default_rng(0), np.hanning(50)
    info = mne.create_info(["Cz", "Pz", "VEOG"], 50, ["eeg", "eeg", "eog"])
    for subject in range(6):
        x, labels = rng.standard_normal((3, 40, 500)), rng.permutation(40) % 2
        x[:2, :, 100:150] += 2 * wave
        x[2, labels == 1, 100:150] += 2 * wave
        x[2, :, 250:400] *= 10
        raw = mne.io.RawArray(1e-5 * x.reshape(3, -1), info)
        raw.set_annotations(
            mne.Annotations(2 + 10 * np.arange(40), 0, np.array(["a", "b"])[labels])
        )
        raw.save(tmp_path / f"sub-{subject}_raw.fif")
    study = Recordings(path=tmp_path / "*.fif", classes=["a", "b"], ocular="orthogonal")
    table = audit(study, tmp_path / "out", "ocular_correction")
    assert table["balanced_accuracy"]["baseline"] > 0.9
    assert table["balanced_accuracy"]["ocular_correction"] < 0.58
    assert table["status"]["ocular_correction"] == "Warning"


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
