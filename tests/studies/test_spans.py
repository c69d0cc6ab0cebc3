import datetime
import itertools
import shlex

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.evaluation import PooledKFold, WithinSubject
from bistable_dl.io import Recording
from bistable_dl.studies import MEGSwitch, Study
from bistable_dl.studies.pipeline import spans
from tests.studies.builders import CHANNELS, drops, make_raw, notes, save, study, windows

BLOCKS = [(1.0, "left", 4.0), (6.0, "right", 3.2), (10.0, "left", 3.0), (14.0, "right", 60.0)]
SILENCE = mne.io.RawArray(np.zeros((1, 3000)), mne.create_info(1, 100.0), verbose="error")


@given(
    events=st.lists(st.tuples(st.integers(0, 290), st.integers(0, 120)), max_size=5),
    tmin=st.integers(-10, 10),
    length=st.integers(1, 30),
    step=st.integers(1, 30),
)
def test_windows_are_all_that_fit_and_share_a_span_if_they_share_a_sample(
    events, tmin, length, step
):
    """Times are in tenths of a second."""
    events = sorted(events)
    plan = pd.DataFrame(np.reshape(events, (-1, 2)) / 10, columns=["onset", "duration"])
    window = (tmin / 10, (tmin + length) / 10)
    cut = spans.windows(plan.assign(reason=""), window, step / 10, Recording(SILENCE, plan))
    cut = cut[cut["reason"] == ""]
    starts = np.rint(10 * cut["onset"] + tmin).tolist()
    assert starts == [
        start
        for onset, duration in events
        for start in range(onset + tmin, 300, step)
        if start >= onset and start + length <= min(onset + duration, 300)
    ]
    for (a, own), (b, other) in itertools.combinations(
        zip(starts, cut[spans.SPAN], strict=True), 2
    ):
        assert own == other or abs(a - b) >= length


def test_blocks_give_advice_and_with_a_step_their_windows(tmp_path):
    raw = make_raw(BLOCKS)
    save(tmp_path, raw)
    assert "data.step" in notes(study(tmp_path).load())
    trials = study(tmp_path, tmin=0.5, tmax=2.5, step=1).load()
    starts = [1.5, 2.5, 6.5, 10.5, 14.5, 15.5, 16.5, 17.5]
    np.testing.assert_array_equal(trials.data, windows(raw, starts, 200))
    assert trials.table["span"].equals(trials.table["group"]) and not notes(trials)


@pytest.mark.parametrize("protocol", [PooledKFold(folds=2), WithinSubject(folds=2)])
def test_overlapping_windows_never_stand_on_both_sides_of_a_fold(tmp_path, protocol):
    save(tmp_path, make_raw([(5.0 * n, ["left", "right"][n % 2], 5) for n in range(8)], seconds=40))
    table = study(tmp_path, tmax=2, step=0.25).load().table
    onsets = table["onset"].to_numpy()
    for fold in protocol.split(table):
        for one, other in itertools.combinations((fold.train, fold.validation, fold.test), 2):
            assert (np.abs(onsets[one, None] - onsets[other]) >= 2).all()


def test_a_bad_stretch_costs_only_the_windows_that_touch_it(tmp_path):
    save(tmp_path, make_raw([*BLOCKS, (2.2, "BAD_cough", 0.3)]))
    trials = study(tmp_path, step=1).load()
    assert trials.table["onset"].tolist()[:3] == [1, 3, 4]
    assert drops(trials) == ["bad span (BAD_cough)"]


def test_markers_without_a_length_last_as_long_as_the_user_says(tmp_path):
    save(tmp_path, make_raw([(1.0, "left"), (4.0, "stop"), (15.0, "right")]))
    with pytest.raises(InputError, match=r"data\.event_duration"):
        study(tmp_path, step=1).load()
    onsets = [study(tmp_path, step=2, event_duration=d).load().table["onset"] for d in ("next", 2)]
    assert [own.tolist() for own in onsets] == [[1, 15, 17], [1, 15]]


def test_long_epochs_are_cut_too(tmp_path):
    raw = make_raw([(2.0, "left"), (10.0, "right")])
    save(tmp_path, mne.Epochs(raw, tmin=-1, tmax=4.49, baseline=None))
    trials = study(tmp_path, classes=None, step=2).load()
    np.testing.assert_array_equal(trials.data, windows(raw, [2, 4, 10, 12], 200))
    assert trials.table["label"].tolist() == ["left", "left", "right", "right"]


@pytest.fixture
def by_folder(tmp_path):
    for seed, (label, subject) in enumerate(itertools.product(["left", "right"], "12")):
        save(tmp_path / label, make_raw([(3.0, "tone"), (9.0, "left")], seed=seed), subject)
    return tmp_path


def test_a_label_in_the_path_names_the_whole_recording_or_each_stimulus(by_folder):
    keys = {"label_pattern": "^(left|right)/", "subjects": "1"}
    table = study(by_folder, **keys, step=10).load().table
    assert table["label"].tolist() == ["left", "left", "right", "right"]
    table = study(by_folder, **keys, stimulus="tone").load().table
    assert table[["onset", "label"]].to_numpy().tolist() == [[3, "left"], [3, "right"]]
    with pytest.raises(InputError, match="finds no label in right/"):
        study(by_folder, label_pattern="^(left)/").load()


def test_a_recipe_cuts_a_recording_that_has_no_label_in_its_path(by_folder):
    settings = study(by_folder, label_pattern="^(left|right)/", tmax=4, step=8)
    raw = make_raw([])
    trials = Study.from_recipe(settings.recipe(settings.load())).trials_from(raw, CHANNELS)
    np.testing.assert_array_equal(trials.data, windows(raw, [0, 8, 16], 400))


def test_a_study_that_finds_its_own_windows_refuses_a_step():
    with pytest.raises(InputError, match=r"data\.step does not apply"):
        MEGSwitch(step=1)


def test_a_hypnogram_is_a_log_on_its_own_start_time(tmp_path):

    raw, day = make_raw([]), edfio.Recording(startdate=datetime.date(2020, 1, 2))
    raw.set_meas_date(datetime.datetime(2020, 1, 2, 23, tzinfo=datetime.UTC))
    save(tmp_path, raw)
    stages = [edfio.EdfAnnotation(0, 8, "left"), edfio.EdfAnnotation(8, 300, "right")]
    stages = edfio.Edf([], annotations=stages, recording=day, starttime=datetime.time(23, 0, 3))
    stages.write(tmp_path / "sub-01_stages.edf")
    trials = study(tmp_path, log="*_stages.edf", step=4).load()
    np.testing.assert_array_equal(trials.data, windows(raw, [3, 7, 11, 15], 400))


@pytest.mark.parametrize(
    ("name", "shown"),
    [("ssvep", "544 kept"), ("arithmetic", "575 kept, 0 dropped; 20 channels x 1250")],
)
def test_inspect_proposes_a_command_for_public_studies(cli, real_data, name, shown):
    proposed = shlex.split(cli("inspect", real_data / name)[1].splitlines()[-1])
    status, printed = cli("inspect", *proposed[2:])
    assert status == 0 and shown in printed
