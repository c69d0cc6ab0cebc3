import shlex
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl.cli.config.overrides import alternatives
from bistable_dl.cli.inspect.proposal import override
from tests.io.builders import (
    NAMES,
    make_raw,
    microvolts,
    write_brainvision,
    write_edf,
    write_fif,
    write_rows,
)

EVENTS = [(1 + 1.5 * index, "lr"[index % 2]) for index in range(12)]


def two_subjects(folder):
    for seed in (1, 2):
        write_fif(folder / f"sub-{seed}_raw.fif", 20, EVENTS, seed=seed)


def runs_in_one_folder_without_units(folder):
    for seed, name in enumerate(("P1_a", "P1_b", "P2_a")):
        signals = dict(zip(NAMES, microvolts(20, seed=seed), strict=True))
        write_edf(folder / f"{name}.edf", signals, unit="", events=EVENTS)


def one_file_with_spaces_in_its_markers(folder):
    write_brainvision(folder, events=[(50 + 100 * index, 1 + index % 2) for index in range(9)])


def labels_only_in_logs_in_milliseconds(folder):
    for seed in (1, 2):
        write_fif(folder / f"s{seed}.fif", 20, seed=seed)
        rows = [("onset", "event"), *((1000 * at, name) for at, name in EVENTS)]
        write_rows(folder / f"s{seed}_log.csv", rows)


def answers_in_logs_beside_triggers(folder):
    for seed in (1, 2):
        write_fif(folder / f"s{seed}.fif", 20, [(at, "cue") for at, _ in EVENTS], seed=seed)
        write_rows(folder / f"s{seed}.csv", [("trial", "answer"), *enumerate("lr" * 6)])


def answers_that_follow_stimuli(folder):
    events = [(at - 0.5, "stimulus") for at, _ in EVENTS] + EVENTS
    write_fif(folder / "a_raw.fif", 20, events)


def mixed_rates_and_caps(folder):
    write_fif(folder / "sub-1_raw.fif", 20, EVENTS, names=[*NAMES, "Pz"])
    make_raw(20, EVENTS, seed=1).resample(80).save(folder / "sub-2_raw.fif")


def epochs(folder):
    raw = make_raw(20, EVENTS)
    mne.Epochs(raw, *mne.events_from_annotations(raw), baseline=None).save(folder / "a-epo.fif")


@pytest.mark.parametrize(
    ("build", "subjects", "trials"),
    [
        (two_subjects, 2, 24),
        (runs_in_one_folder_without_units, 2, 36),
        (one_file_with_spaces_in_its_markers, 1, 9),
        (labels_only_in_logs_in_milliseconds, 2, 24),
        (answers_in_logs_beside_triggers, 2, 24),
        (answers_that_follow_stimuli, 1, 12),
        (mixed_rates_and_caps, 2, 24),
        (epochs, 1, 12),
    ],
)
def test_the_suggested_command_trains_on_every_trial(tmp_path, cli, build, subjects, trials):
    folder = tmp_path / "my study, (é)"
    folder.mkdir()
    build(folder)
    status, printed = cli("inspect", folder)
    assert status == 0, printed
    program, *command = shlex.split(printed.splitlines()[-1])
    status, printed = cli(*command, f"out={tmp_path / 'runs'}", "logger=none")
    assert (program, status) == ("bistable-dl", 0), printed
    predictions = pd.read_csv(next(tmp_path.glob("runs/*/predictions.csv")))
    assert (predictions["subject"].nunique(), len(predictions)) == (subjects, trials)


@given(
    st.text(st.sampled_from("aZ09 /\\\"'.,:={}[]()*é-"), min_size=1).filter(
        lambda t: not t.isdigit()
    )
)
def test_any_name_survives_hydras_grammar(text):
    (parsed,) = alternatives(override("data.classes", {"a": text}))
    assert parsed.value == {"a": text}


def test_suspicious_things_are_pointed_out(tmp_path, cli):
    two_subjects(tmp_path)
    write_fif(tmp_path / "sub-3_raw.fif", 20, EVENTS[::2], seed=1)
    raw = make_raw(20, EVENTS, names=[*NAMES, "Pz"], seed=4)
    raw.apply_function(lambda x: 0 * x, "Cz").apply_function(lambda x: x * np.nan, "Pz")
    raw.save(tmp_path / "sub-4_raw.fif")
    status, printed = cli("inspect", tmp_path)
    assert status == 0
    for expected in (
        "4 recordings, 4 subjects",
        "sub-4_raw.fif: Flat wherever sampled: Cz",
        "NaN or infinite in places: Pz",
        "sub-1_raw.fif, sub-3_raw.fif hold the same signal",
        "Not in every recording: Pz",
        "Subject 3: no event 'r'",
    ):
        assert expected in printed


def test_overrides_show_trials_kept_and_dropped_per_subject_and_class(tmp_path, cli):
    two_subjects(tmp_path)
    status, printed = cli("inspect", tmp_path, "data.classes={left:l,right:r}", "data.tmax=3")
    rows = [line.split() for line in printed.splitlines()]
    assert status == 0
    assert ["subject", "left", "kept", "dropped", "right", "kept", "dropped"] in rows
    assert ["2", "6", "0", "5", "1"] in rows
    assert ["all", "12", "0", "10", "2"] in rows


def test_a_damaged_file_is_named_and_the_others_are_still_shown(tmp_path, cli):
    two_subjects(tmp_path)
    (tmp_path / "sub-3.edf").write_text("version https://git-lfs")
    status, printed = cli("inspect", tmp_path)
    assert status == 2
    assert "2 recordings" in printed
    assert "sub-3.edf does not start with an EDF" in printed


def test_inspect_does_not_import_torch(tmp_path):
    two_subjects(tmp_path)
    script = (
        "import sys; from bistable_dl.cli import main; "
        "sys.exit(main(['inspect', sys.argv[1], 'data.classes=[l,r]']) or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], check=False).returncode == 0
