import json

import mne_bids
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from bistable_dl.cli.config.objects import compose, load_trials
from bistable_dl.simulation import necker_cube, presentation_schedule
from bistable_dl.simulation.folders import is_simulated, new_folder
from tests.simulation.small import SIZES


@pytest.mark.parametrize("study", SIZES)
def test_bids_reads_back_as_the_same_trials(cli, tmp_path, study):
    sizes = "data.simulation=" + json.dumps(SIZES[study]).replace('"', "")
    status, printed = cli("simulate", f"data={study}", sizes, "--out", tmp_path / "bids")
    assert status == 0 and "simulated" in printed
    direct = load_trials(compose([f"data={study}", sizes]))
    stored = load_trials(compose([f"data={study}", f"data.path={tmp_path}/bids"]))
    assert len(direct) and stored.provenance.simulated
    assert stored.ch_names == direct.ch_names
    np.testing.assert_allclose(stored.data, direct.data, atol=1e-5 * direct.data.std(), rtol=0)
    columns = [name for name in direct.table if name not in ("trial", "recording", "group")]
    pd.testing.assert_frame_equal(stored.table[columns], direct.table[columns], check_dtype=False)

    first = mne_bids.find_matching_paths(tmp_path / "bids", extensions=[".vhdr", ".fif"])[0]
    raw = mne_bids.read_raw_bids(first, verbose="error")
    assert direct.table["event"][0] in raw.annotations.description or study == "meg_switch"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data=recordings"], "simulate takes data=necker_eeg"),
        (["seed=3"], "data.seed"),
        (["data.simulation={trials:3}"], "key_trials"),
        (["stimuli", "--contrasts", "1.5"], "at most 1"),
        (["stimuli", "--design", "keys"], "Did you mean 'key'"),
        (["stimuli", "--size", "3"], "at least 32"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(cli, tmp_path, arguments, message):
    status, printed = cli("simulate", *arguments, "--out", tmp_path)
    assert status == 2 and message in printed
    assert not list(tmp_path.iterdir())


def test_a_folder_in_use_is_left_alone(cli, tmp_path):
    (tmp_path / "mine.txt").write_text("kept")
    status, printed = cli("simulate", f"out={tmp_path}")
    assert status == 2 and "not an empty folder" in printed
    assert [file.name for file in tmp_path.iterdir()] == ["mine.txt"]
    assert not is_simulated(tmp_path)


def test_an_interrupted_write_leaves_no_half_study(tmp_path):
    with pytest.raises(KeyboardInterrupt), new_folder(tmp_path) as draft:
        (draft / "half").touch()
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("design", "trials", "contrasts", "cube", "pause"),
    [
        ("key", 400, 7, (0.8, 1.3), (2, 3)),
        ("voice", 200, 7, (0.8, 1.3), (5, 7)),
        ("alertness", 400, 6, (1, 1.5), (5, 5.5)),
    ],
)
def test_schedules_have_the_papers_timings(design, trials, contrasts, cube, pause):
    schedule = presentation_schedule(design)
    counts = schedule["contrast"].value_counts()
    assert (len(schedule), len(counts)) == (trials, contrasts) and np.ptp(counts) <= 1
    for column, limits in (("duration", cube), ("pause", pause)):
        assert schedule[column].between(*limits).all()
        assert np.ptp(schedule[column]) > 0.9 * np.ptp(limits)
    np.testing.assert_allclose(
        np.diff(schedule["onset"]), (schedule["duration"] + schedule["pause"])[:-1]
    )
    assert not schedule.equals(presentation_schedule(design, seed=1))


def test_cube_edges_have_their_contrasts():
    image = necker_cube(0.2, 500)
    # Midpoints of an outer edge, and of the upright edges of the left and right inner corners.
    assert [image[310, 40, 0], image[100, 160, 0], image[400, 340, 0]] == [0, 204, 51]
    assert image[250, 250].tolist() == [255, 0, 0] and image[0, 0].tolist() == [255, 255, 255]
    np.testing.assert_allclose(necker_cube(0.8, 500), image[::-1, ::-1], atol=1)


def test_stimuli_command_writes_each_image_that_the_schedule_names(cli, tmp_path):
    arguments = ["--design", "voice", "--contrasts", 0, 0.5, "--trials", 6, "--size", 64]
    assert cli("simulate", "stimuli", *arguments, "--out", tmp_path)[0] == 0
    schedule = pd.read_csv(tmp_path / "schedule.csv")
    assert sorted(schedule["contrast"]) == [0, 0, 0, 0.5, 0.5, 0.5]
    np.testing.assert_allclose(schedule["question"], schedule["onset"] + schedule["duration"] + 3)
    for contrast, name in zip(schedule["contrast"], schedule["image"], strict=True):
        stored = np.round(255 * imread(tmp_path / name)[..., :3])
        np.testing.assert_array_equal(stored, necker_cube(contrast, 64))
