from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl.evaluation import LeaveSubjectOut, evaluate
from bistable_dl.evaluation.audit.runner import run_audit
from bistable_dl.evaluation.audit.variants import shuffled_labels
from bistable_dl.training import LDADecoder
from tests.toy import toy_trials

PROTOCOL = LeaveSubjectOut(folds=2)


@dataclass(frozen=True, kw_only=True)
class Watched(LDADecoder):
    """Counts its fits, and raises what ``faults`` holds for that count."""

    fits: ClassVar[list] = []
    faults: ClassVar[dict] = {}

    def fit(self, train, validation=None, context=None):
        if fault := self.faults.pop(len(self.fits), None):
            raise fault
        self.fits.append(train.n_chans)
        return super().fit(train, validation, context)


@pytest.fixture
def watched():
    Watched.fits.clear()
    Watched.faults.clear()
    return Watched(bins=4)


def test_an_interrupted_audit_keeps_its_controls_and_repeats_no_fit(tmp_path, watched):
    trials = toy_trials(effect=0.2)
    whole = run_audit(trials, watched, PROTOCOL, tmp_path / "whole", permutations=3)
    needed = len(watched.fits)
    watched.fits.clear()
    watched.faults[needed - 3] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        run_audit(trials, watched, PROTOCOL, tmp_path, permutations=3)
    assert set(whole["control"]) - set(pd.read_csv(tmp_path / "audit.csv")["control"]) == {
        "shuffled_labels"
    }
    assert "Incomplete: shuffled_labels" in (tmp_path / "audit.html").read_text()
    pd.testing.assert_frame_equal(
        run_audit(trials, watched, PROTOCOL, tmp_path, permutations=3), whole
    )
    assert len(watched.fits) == needed
    run_audit(trials, watched, PROTOCOL, tmp_path, permutations=4)
    assert len(watched.fits) == needed + 2
    trained = evaluate(trials, watched, PROTOCOL, tmp_path).subject_scores()
    assert whole["accuracy"][0] == pytest.approx(trained["accuracy"].mean())


def test_a_failed_control_stops_no_other_and_is_retried(tmp_path, watched):
    def verdicts():
        controls = ["frontal_only", "shuffled_labels"]
        table = run_audit(
            toy_trials(), watched, PROTOCOL, tmp_path, permutations=1, controls=controls
        )
        return table.set_index("control")["verdict"]

    watched.faults[2] = MemoryError("out of memory")
    first = verdicts()
    assert first["frontal_only"] == "Failed: MemoryError: out of memory"
    assert "p = 0.500" in first["shuffled_labels"]
    assert verdicts()["frontal_only"].startswith("OK")


def test_hiding_finds_the_planted_channel_and_window(tmp_path):
    trials = toy_trials(effect=0, per_subject=60, n_times=40, sfreq=40)
    data = trials.data.copy()
    data[trials.y == 0, 2, 24:28] += 3e-5
    run_audit(trials.with_data(data), LDADecoder(bins=10), PROTOCOL, tmp_path, controls=[])
    (folder,) = (tmp_path / "audits").iterdir()
    channels = pd.read_csv(folder / "channels.csv").set_index("channel")["accuracy_lost"]
    windows = pd.read_csv(folder / "windows.csv").set_index("start")["accuracy_lost"]
    assert list(channels.index[channels > 0.05]) == ["C3"]
    assert list(windows.index[windows > 0.05]) == [0.6]
    assert channels["C3"] == pytest.approx(0.5, abs=0.1)
    assert "<image" in (folder / "channels.svg").read_text()


@given(st.lists(st.tuples(st.sampled_from("12"), st.sampled_from(["a", "b", "aa", "bb", "abb"]))))
def test_shuffling_stays_within_subjects_and_keeps_groups_alike(events):
    rows = [(s, str(k), label) for k, (s, labels) in enumerate(events) for label in labels]
    table = pd.DataFrame(rows, columns=["subject", "group", "label"]).assign(recording="", onset=0)
    shuffled = table.assign(label=shuffled_labels(table, np.random.default_rng(0)))

    def kinds(table):
        groups = table.groupby(["subject", "group"])["label"]
        return sorted((key[0], sorted(set(labels))) for key, labels in groups)

    assert kinds(shuffled) == kinds(table)


def test_mistakes_are_refused_before_any_work(cli, tmp_path):
    for argument, cause in {
        "--controls=frontal": "Did you mean 'frontal_only'",
        "--permutations=0": "at least 1",
        "protocol.fold=0": "needs every fold",
    }.items():
        status, printed = cli("audit", "model=lda", f"out={tmp_path}", argument)
        assert status == 2
        assert cause in printed
    assert not list(tmp_path.iterdir())


def test_physionet_decodes_from_beside_the_eyes_and_not_from_shuffled_labels(
    cli, real_data, tmp_path
):
    study = ["data=physionet", f"data.path={real_data / 'physionet'}", "data.channels=ten_twenty"]
    options = ["--permutations=4", "--controls=frontal_only,shuffled_labels"]
    status, printed = cli(
        "audit", *study, "model=lda", "protocol.folds=4", f"out={tmp_path}", *options
    )
    assert status == 0, printed
    table = pd.read_csv(tmp_path / "audit.csv")
    assert list(table) == ["control", "accuracy", "chance_threshold", "verdict"]
    _, shuffled, frontal = table.itertuples()
    assert frontal.accuracy > 0.74
    assert frontal.verdict.startswith("Warning")
    assert "eye movements" in frontal.verdict
    assert shuffled.accuracy < shuffled.chance_threshold
    assert shuffled.verdict.startswith("OK")
