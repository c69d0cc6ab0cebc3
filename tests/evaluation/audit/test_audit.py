from types import SimpleNamespace

import pandas as pd
import pytest

from bistable_dl.evaluation import LeaveSubjectOut, evaluate
from bistable_dl.evaluation.audit.findings import Finding, Status, conclusion
from bistable_dl.evaluation.audit.runner import run_audit
from bistable_dl.results import compare
from bistable_dl.training import LDADecoder
from tests.toy import toy_trials

PROTOCOL = LeaveSubjectOut(folds=2)


WATCHED = LDADecoder(bins=4)


@pytest.fixture
def watched(monkeypatch):
    """Counts the fits of ``WATCHED``, and raises what ``faults`` holds for that count."""
    seen, fit = SimpleNamespace(fits=[], faults={}), LDADecoder.fit

    def counted(self, train, validation=None, context=None):
        if self == WATCHED:
            if fault := seen.faults.pop(len(seen.fits), None):
                raise fault
            seen.fits.append(train.n_chans)
        return fit(self, train, validation, context)

    monkeypatch.setattr(LDADecoder, "fit", counted)
    return seen


def test_an_interrupted_audit_keeps_its_controls_and_repeats_no_fit(tmp_path, watched):
    trials = toy_trials(effect=0.2)
    whole = run_audit(trials, WATCHED, PROTOCOL, tmp_path / "whole", permutations=3)
    needed = len(watched.fits)
    watched.fits.clear()
    watched.faults[needed - 3] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        run_audit(trials, WATCHED, PROTOCOL, tmp_path, permutations=3)
    assert set(whole["control"]) - set(pd.read_csv(tmp_path / "audit.csv")["control"]) == {
        "shuffled_labels"
    }
    assert "Incomplete: shuffled_labels" in (tmp_path / "audit.html").read_text()
    pd.testing.assert_frame_equal(
        run_audit(trials, WATCHED, PROTOCOL, tmp_path, permutations=3), whole
    )
    assert len(watched.fits) == needed
    run_audit(trials, WATCHED, PROTOCOL, tmp_path, permutations=4)
    assert len(watched.fits) == needed + 2
    trained = evaluate(trials, WATCHED, PROTOCOL, tmp_path).subject_scores()
    assert whole["accuracy"][0] == pytest.approx(trained["accuracy"].mean())
    (summary,) = compare(tmp_path).summary.itertuples()
    assert whole["p_value"][0] == pytest.approx(summary.p_value)
    assert whole["above_chance"][0] == summary.above_chance


def test_a_failed_control_stops_no_other_and_is_retried(tmp_path, watched):
    def verdicts():
        controls = ["frontal_only", "shuffled_labels"]
        table = run_audit(
            toy_trials(), WATCHED, PROTOCOL, tmp_path, permutations=1, controls=controls
        )
        return table.set_index("control")["verdict"]

    watched.faults[2] = MemoryError("out of memory")
    first = verdicts()
    cause, place, line = first["frontal_only"].splitlines()
    assert cause == "Failed: MemoryError: out of memory"
    assert "test_audit.py" in place and line.strip() == "raise fault"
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


def summed_up(baseline="above chance", **statuses):
    status = Status.OK if baseline == "above chance" else Status.CAUTION
    findings = [Finding("baseline", status, "", claim=baseline)]
    findings += [Finding(name, Status[status], "") for name, status in statuses.items()]
    return conclusion(findings, list(statuses), ["baseline", *statuses, "eog_only"])


def test_the_conclusion_follows_from_every_control():
    clear = "No control that ran"
    assert clear in summed_up(trial_order="OK")
    assert "Not run: eog_only" in summed_up(trial_order="OK")
    doubted = summed_up(trial_order="OK", shuffled_labels="CAUTION")
    assert "1 caution (shuffled_labels)" in doubted and clear not in doubted
    both = summed_up(trial_order="WARNING", shuffled_labels="CAUTION")
    assert "1 warning (trial_order) and 1 caution (shuffled_labels)" in both
    assert clear not in summed_up(trial_order="OK", before_event="FAILED")
    assert clear not in summed_up(trial_order="NOT_APPLICABLE")
    nothing = summed_up("not testable", trial_order="OK")
    assert "not testable" in nothing and clear not in nothing


def test_mistakes_are_refused_before_any_work(cli, tmp_path):
    for argument, cause in {
        "--controls=frontal": "Did you mean 'frontal_only'",
        "--permutations=0": "at least 1",
        "protocol.fold=0": "needs every fold",
        "--presses=rt --controls=duplicates": "which --controls leaves out",
    }.items():
        status, printed = cli("audit", "model=lda", f"out={tmp_path}", *argument.split())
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
    assert list(table)[:4] == ["control", "accuracy", "chance_threshold", "verdict"]
    _, shuffled, frontal = table.itertuples()
    assert frontal.accuracy > 0.74
    assert frontal.verdict.startswith("Warning")
    assert "eye movements" in frontal.verdict
    assert shuffled.accuracy < shuffled.chance_threshold
    assert shuffled.verdict.startswith("OK")
