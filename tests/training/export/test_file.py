import hashlib
import json
import struct
import subprocess
import sys

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from bistable_dl import InputError
from bistable_dl.training import FitContext, load_decoder, make_decoder, save_decoder
from bistable_dl.training.export.container import read_file, write_file
from bistable_dl.training.presets import preset_names
from tests.toy import toy_trials
from tests.training.export.builders import QUICK

# Format 1, spelled out. These stand for files that users hold: never edit them to pass a test.
HEADER = {
    "classes": ["up", "down"],
    "ch_names": ["C3", "C4"],
    "ch_types": ["eeg", "eeg"],
    "sfreq": 4.0,
    "tmin": 0.0,
    "n_times": 4,
    "recipe": {
        "kind": "recordings",
        "classes": {"down": ["D"], "up": ["U"]},
        "class_order": ["up", "down"],
        "tmin": 0.0,
        "tmax": 1.0,
        "band": None,
        "resample": 4.0,
    },
    "simulated": True,
    "about": {"bistable_dl": "0.1.0"},
}
LINEAR = (
    {"shape": [2, 4], "n_classes": 2, "scale": 1e-5, "features": "bins", "bins": 1},
    {
        "weights": np.array([[0.0, 0.0], [1.0, -2.0]]),
        "biases": np.array([0.0, 0.5]),
        "classes": np.array([0, 1]),
    },
)
NETWORK = (
    {
        "inputs": {"n_chans": 2, "scaling": "global", "bins": None, "cosines": 0},
        "network": {"architecture": "rms", "n_chans": 2, "hidden": [1], "n_classes": 2},
        "shape": [2, 4],
    },
    {
        "inputs.center": np.zeros((2, 1), "f4"),
        "inputs.scale": np.full((2, 1), 1e-5, "f4"),
        "network.members.0.layers.0.weight": np.array([[1, -2]], "f4"),
        "network.members.0.layers.0.bias": np.array([0.5], "f4"),
        "network.members.0.layers.1.weight": np.array([[3]], "f4"),
        "network.members.0.layers.1.bias": np.array([-1], "f4"),
    },
)
_SPECTRUM = {"bands": [[1, 2]], "segment": None, "n_cycles": 1.0, "welch": False}
WAVELET = (
    {
        "branches": [
            {
                "weight": 1.0,
                "features": {"spectrum": _SPECTRUM, "mixes": False, "log": True},
                "reduction": {},
                "classifier": {"unit": "tanh"},
            }
        ],
        "n_chans": 2,
        "n_times": 4,
        "sfreq": 4.0,
    },
    {
        "0.features.weights": np.eye(2),
        "0.reduction.columns": np.array([0, 1]),
        "0.reduction.mean": np.zeros(2),
        "0.reduction.scale": np.ones(2),
        "0.reduction.axes": np.array([[1.0], [-1.0]]),
        "0.classifier.inner": np.array([[0.5]]),
        "0.classifier.inner_bias": np.zeros(1),
        "0.classifier.outer": np.array([[2.0], [0.0]]),
        "0.classifier.outer_bias": np.zeros(2),
    },
)
SIGNALS = 1e-5 * np.array([[[1, 2, 3, 2], [0, 1, 0, 1]], [[0, -1, 0, -1], [1, 2, 2, 1]]])


def literal_file(path, kind, values, arrays, version="1"):
    """Write format 1 byte by byte, with none of the package's code."""
    text = json.dumps({"kind": kind, "state": values, **HEADER})
    digest, index, body = hashlib.sha256(text.encode()), {}, b""
    for name, array in sorted(arrays.items()):
        digest.update(
            f'["{name}", "{array.dtype}", {list(array.shape)}]'.encode() + array.tobytes()
        )
        index[name] = {
            "dtype": f"{array.dtype.kind.upper()}{8 * array.itemsize}",
            "shape": array.shape,
            "data_offsets": [len(body), len(body := body + array.tobytes())],
        }
    index["__metadata__"] = {
        "format": "bistable-dl decoder",
        "version": version,
        "header": text,
        "sha256": digest.hexdigest(),
    }
    front = json.dumps(index).encode()
    path.write_bytes(struct.pack("<Q", len(front)) + front + body)
    return path


def test_format_1_opens_with_its_recipe(tmp_path):
    decoder = load_decoder(literal_file(tmp_path / "one.bdl", "linear", *LINEAR))
    down = expit(1e5 * SIGNALS.mean(axis=-1) @ [1, -2] + 0.5)
    raw = mne.io.RawArray(np.hstack(SIGNALS), mne.create_info(["C3", "C4"], 4.0, "eeg"))
    table = decoder.predict(raw.set_annotations(mne.Annotations([0, 1], 0, ["D", "U"])))
    np.testing.assert_allclose(table["p_down"], down, rtol=1e-5)
    assert table["label"].tolist() == table["predicted"].tolist() == ["down", "up"]
    assert table["simulated"].all() and "simulated" in repr(decoder)


def test_format_1_opens_a_network(tmp_path):
    decoder = load_decoder(literal_file(tmp_path / "one.bdl", "network", *NETWORK))
    course = expit(3 * expit(1e5 * (SIGNALS[:, 0] - 2 * SIGNALS[:, 1]) + 0.5) - 1)
    up = np.sqrt(np.mean(course**2, axis=1))
    np.testing.assert_allclose(decoder.predict_proba(SIGNALS)[:, 0], up, rtol=1e-5)


def test_format_1_opens_a_wavelet_decoder(tmp_path):
    decoder = load_decoder(literal_file(tmp_path / "one.bdl", "wavelet", *WAVELET))
    three_to_one = SIGNALS[:, :1] * [[3], [1]]  # so the one feature is the log of 9
    up = expit(2 * np.tanh(0.5 * np.log(9)))
    np.testing.assert_allclose(decoder.predict_proba(three_to_one)[:, 0], up, rtol=1e-5)


def test_every_model_gives_the_same_probabilities_in_a_new_process(tmp_path):
    assert set(QUICK) == set(preset_names("model"))
    trials, expected = toy_trials(subjects=2, per_subject=20, n_times=256, sfreq=128.0), {}
    for name, settings in QUICK.items():
        fitted = make_decoder(name, **settings).fit(trials, None, FitContext(seed=1))
        save_decoder(tmp_path / f"{name}.bdl", fitted, None, trials)
        expected[name] = fitted.predict_proba(trials)
    np.save(tmp_path / "x.npy", trials.data)
    script = """
import pathlib, sys, numpy as np
from bistable_dl.training import load_decoder
folder, found = pathlib.Path(sys.argv[1]), {}
x = np.load(folder / "x.npy")
for name in sys.argv[2:]:
    found[name] = load_decoder(folder / f"{name}.bdl").predict_proba(x)
    assert name not in ("lda", "wavelet_ann") or "torch" not in sys.modules
np.savez(folder / "found.npz", **found)
"""
    order = sorted(QUICK, key=lambda name: name not in ("lda", "wavelet_ann"))
    subprocess.run([sys.executable, "-c", script, tmp_path, *order], check=True)
    with np.load(tmp_path / "found.npz") as found:
        for name, probabilities in expected.items():
            assert np.ptp(probabilities) > 0
            np.testing.assert_allclose(found[name], probabilities, atol=1e-7, err_msg=name)


def test_arrays_keep_their_shape_type_and_order(tmp_path):
    arrays = {"count": np.array(3), "none": np.empty((0, 4), "f4"), "turned": np.eye(2, 3).T}
    write_file(tmp_path / "file", {"name": "é"}, arrays)
    header, found = read_file(tmp_path / "file")
    assert header == {"name": "é"}
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def test_the_file_holds_no_folder_of_its_author(saved_lda, saved_study):
    assert str(saved_study.path).encode() not in saved_lda.read_bytes()
    assert load_decoder(saved_lda).about["n_trials"] == 60


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_any_changed_byte_or_lost_end_is_named(saved_lda, where, cut):
    content = bytearray(saved_lda.read_bytes())
    content[int(where * len(content))] ^= 0x14
    path = saved_lda.with_name("hurt.bdl")
    path.write_bytes(content[: int(where * len(content))] if cut else content)
    with pytest.raises(InputError, match=r"hurt\.bdl .*damaged"):
        load_decoder(path)


def test_a_newer_format_is_named(tmp_path):
    with pytest.raises(InputError, match=r"new\.bdl has format version 2.*Upgrade"):
        load_decoder(literal_file(tmp_path / "new.bdl", "linear", *LINEAR, version="2"))


def test_a_kind_outside_the_table_is_refused_and_not_imported(tmp_path):
    with pytest.raises(InputError, match="'this' is not one of linear"):
        load_decoder(literal_file(tmp_path / "odd.bdl", "this", *LINEAR))
    assert "this" not in sys.modules


def test_other_files_are_named(tmp_path):
    np.save(tmp_path / "array.npy", SIGNALS)
    for name, message in [("array.npy", "not a saved decoder"), ("absent.bdl", "not a file")]:
        with pytest.raises(InputError, match=message):
            load_decoder(tmp_path / name)
    with pytest.raises(InputError, match="cannot be saved"):
        save_decoder(tmp_path / "unfitted.bdl", make_decoder("lda"), None, toy_trials())
