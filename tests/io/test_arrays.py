import shlex

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from bistable_dl import InputError
from tests.io.builders import NAMES, SFREQ, cell, load, write_v73
from tests.io.cued import CLASSES, CODES, LABELS, SAMPLES, SIGNAL, TRIALS, assert_cued, line, notes

KEYS = {"classes": CLASSES, "unit": "uV", "sfreq": SFREQ}
XY = {"variables": {"signal": "X", "labels": "y"}, "axes": ["trial", "channel", "time"]}


@pytest.mark.parametrize("name", ["s{n}/{array}.npy", "s{n}_{array}.npy", "{array}_s{n}.npy"])
def test_npy_files_of_one_folder_belong_together(tmp_path, name):
    for n in (1, 2):
        for array, values in {"X": n * TRIALS, "y": CODES}.items():
            (path := tmp_path / name.format(n=n, array=array)).parent.mkdir(exist_ok=True)
            np.save(path, values)
    trials = load(tmp_path, **KEYS, **XY)
    assert len(trials.subjects) == 2
    assert_cued(trials.select(slice(8)))
    np.save(path, CODES[::-1])
    assert load(tmp_path, **KEYS, **XY).table["label"][8:].tolist() == LABELS[::-1]


def test_one_hot_labels_bytes_and_a_spare_axis(tmp_path):
    hot = np.eye(2)[np.array(CODES) - 1]
    names = np.array(NAMES, dtype="S")
    np.savez_compressed(tmp_path / "a.npz", X=TRIALS[:, None], y=hot, names=names)
    variables = XY["variables"] | {"channel_names": "names"}
    trials = load(
        tmp_path, **KEYS | {"classes": {"up": 0, "down": 1}}, **XY | {"variables": variables}
    )
    assert_cued(trials)
    assert trials.ch_names == NAMES


def test_hdf5_with_subjects_and_a_rate_in_an_attribute(tmp_path):
    with h5py.File(tmp_path / "all.hdf5", "w") as file:
        file["eeg/x"] = np.repeat(TRIALS, 2, axis=0).transpose(2, 1, 0)
        file["eeg/x"].attrs["fs"] = SFREQ
        file["y"], file["who"] = np.repeat(CODES, 2), ["p10", "p2"] * 8
    variables = {"signal": "eeg/x", "labels": "y", "subjects": "who", "sfreq": "eeg.x.fs"}
    keys = {"variables": variables, "axes": ["time", "channel", "trial"], "sfreq": None}
    assert load(tmp_path, **KEYS | keys).subjects == ["p2", "p10"]
    assert_cued(load(tmp_path, **KEYS | keys, subjects="p10"))


@pytest.mark.parametrize("version", [7, 7.3])
def test_a_continuous_matlab_signal_counts_onsets_from_one(tmp_path, version):
    run = {"X": SIGNAL.T, "trial": SAMPLES + 1.0, "y": np.array(CODES, float)}
    if version == 7:
        savemat(tmp_path / "a.mat", {"data": cell([{"X": SIGNAL.T[:9]}, run])})
    else:
        write_v73(tmp_path / "a.mat", {"data": [{"X": SIGNAL.T[:9]}, run]})
    variables = {"signal": "data.2.X", "labels": "data.2.y", "onsets": "data.2.trial"}
    assert_cued(load(tmp_path, **KEYS, variables=variables, axes=["time", "channel"]))


def test_a_label_for_each_sample_or_in_the_files_name(tmp_path):
    np.savez(tmp_path / "s1_calm.npz", X=SIGNAL, y=line(width=100))
    assert_cued(load(tmp_path, **KEYS, **XY | {"axes": ["channel", "time"]}))
    keys = {"variables": {"signal": "X"}, "axes": ["channel", "time"], "classes": None}
    trials = load(tmp_path, **KEYS | keys, label_pattern="_([a-z]+)", step=5)
    assert trials.table["label"].tolist() == ["calm"] * 4


def test_a_file_without_the_signal_is_named(tmp_path):
    np.savez(tmp_path / "s1.npz", X=TRIALS, y=CODES)
    np.savez(tmp_path / "s2.npz", data=TRIALS, y=CODES)
    assert "Not read as recordings: s2.npz" in notes(load(tmp_path, **KEYS, **XY))


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_no_pickle_is_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", X=TRIALS, y=np.array([Touches(tmp_path / "ran")] * 8))
    with pytest.raises(InputError, match="pickle"):
        load(tmp_path, **KEYS, **XY)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variables": None, "axes": None}, r"X \(8 x 3 x 100 numbers\).*data\.variables"),
        ({"variables": {"signal": "X", "labels": "Y"}}, "Did you mean 'y'"),
        ({"axes": ["channel", "trial", "time"]}, r"8 values for 3 trials.*data\.axes"),
        ({"axes": ["time", "channel"]}, "does not fit"),
        ({"axes": None}, r"data\.axes"),
        ({"sfreq": None}, r"data\.sfreq"),
    ],
)
def test_a_wrong_description_names_the_key(tmp_path, keys, message):
    np.savez(tmp_path / "a.npz", X=TRIALS, y=CODES)
    with pytest.raises(InputError, match=message):
        load(tmp_path, **KEYS | XY | keys)


@pytest.mark.parametrize("rate", [{"fs": SFREQ}, {}])
def test_inspect_lists_the_arrays_and_proposes_a_command_that_reads_them(cli, tmp_path, rate):
    for n in (1, 2):
        np.savez(tmp_path / f"s{n}.npz", eeg=n * TRIALS.transpose(1, 2, 0), target=LABELS, **rate)
    status, printed = cli("inspect", tmp_path)
    assert status == 0 and "eeg (3 x 100 x 8 numbers)" in printed
    words = shlex.split(printed.splitlines()[-1].replace("RATE", str(SFREQ)))[2:]
    status, printed = cli("inspect", *words)
    assert status == 0 and "16 kept, 0 dropped; 3 channels x 100 samples at 100 Hz" in printed


def test_a_negative_tmin_is_the_time_of_the_first_sample(tmp_path):
    np.savez(tmp_path / "a.npz", X=TRIALS, y=CODES)
    trials = load(tmp_path, **KEYS, **XY, tmin=-0.2)
    assert_cued(trials)
    assert trials.tmin == pytest.approx(-0.2)
    with pytest.raises(InputError, match="do not state their start"):
        load(tmp_path, **KEYS, **XY, tmin=-0.2, tmax=0.5)


def test_channels_and_time_the_other_way_round_are_a_question(tmp_path):
    np.savez(tmp_path / "a.npz", X=TRIALS.swapaxes(1, 2), y=CODES)
    with pytest.raises(InputError, match="100 channels of 3 samples"):
        load(tmp_path, **KEYS, **XY)
