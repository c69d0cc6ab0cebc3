import os
import pickle
import shutil
import struct

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

from bistable_dl import InputError
from bistable_dl.io import ReadOptions, find_sources, recording_from_mne
from bistable_dl.io.channels import channel_positions
from bistable_dl.studies import NeckerEEG
from tests.io.builders import (
    NAMES,
    cell,
    eeg,
    listed,
    load,
    make_raw,
    microvolts,
    pulses,
    read,
    write_brainvision,
    write_edf,
    write_fif,
    write_v73,
)

VOLTS = microvolts() * 1e-6


def fieldtrip(path):
    return mne.read_epochs_fieldtrip(path, None)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("bids/sub-01/ses-eeg/eeg/sub-01_ses-eeg_task-rest_eeg.vhdr", mne.io.read_raw),
        ("brainvision/test.vhdr", mne.io.read_raw),
        ("ctf/somMDYO-18av.ds", mne.io.read_raw),
        ("edf/chtypes_edf.edf", mne.io.read_raw),
        ("edf/test.bdf", mne.io.read_raw),
        ("edf/test_bdf_stim_channel.bdf", mne.io.read_raw),
        ("eeglab/test_epochs_onefile.set", mne.read_epochs_eeglab),
        ("eeglab/test_raw_2021.set", mne.io.read_raw),
        ("fieldtrip/epoched_v7.mat", fieldtrip),
        ("fieldtrip/epoched_v73.mat", fieldtrip),
        ("fif/141027_cropped_90Hz_raw.fif", mne.io.read_raw),
        ("kit/Example_PQA160C_1001-export_anonymyze.con", mne.io.read_raw),
        ("kit/test.sqd", mne.io.read_raw),
    ],
)
def test_real_files_inspect_and_equal_mnes_own_reading(real_data, cli, name, reader):
    path = real_data / "formats" / name
    ours, theirs = read(path).signals, reader(path)
    np.testing.assert_array_equal(ours.get_data(picks="all"), theirs.get_data(picks="all"))
    assert ours.info["sfreq"] == theirs.info["sfreq"]
    np.testing.assert_allclose(ours.times, theirs.times, atol=1e-9)
    status, printed = cli("inspect", path)
    assert status == 0
    assert f"{theirs.info['sfreq']:g} Hz" in printed


@pytest.mark.parametrize("name", ["formats/brainvision/test.vhdr", "eeglab/eeglab_data.set"])
def test_real_markers_are_mnes_annotations(real_data, name):
    events, marks = read(real_data / name).events, mne.io.read_raw(real_data / name).annotations
    assert sorted(events["event"]) == sorted(marks.description)
    np.testing.assert_allclose(events["onset"], marks.onset, atol=1e-5)


def test_a_gap_in_edf_d_leaves_events_on_their_samples_and_no_trial_across_it(tmp_path):
    starts = [0, 1, 2, 3, 4, 7, 8, 9, 10, 11]
    events = [(1, "a"), (4.5, "b"), (6, "a"), (7.5, "b"), (10.5, "a")]
    path = write_edf(tmp_path / "a.edf", eeg(), starts=starts, events=events)
    recording = read(path)
    assert listed(recording) == [(100, "a"), (450, "b"), (550, "b"), (850, "a")]
    assert any("1 events fall in gaps" in note for note in recording.notes)
    trials = load(path, classes=["a", "b"])
    expected = [VOLTS[:, start : start + 100] for start in (100, 550, 850)]
    np.testing.assert_allclose(trials.data, expected, atol=1e-10)
    assert len(trials.provenance.dropped) == 1


def test_a_log_follows_real_time_across_a_gap(tmp_path):
    path = write_edf(tmp_path / "a.edf", eeg(), starts=[0, 1, 2, 3, 4, 7, 8, 9, 10, 11])
    (tmp_path / "a.csv").write_text("onset,event\n1,a\n7.5,b\n11.5,a\n")
    assert listed(read(path, log="a.csv")) == [(100, "a"), (550, "b"), (950, "a")]


def test_gapless_edf_d_loads_as_usual(tmp_path):
    starts = np.arange(10) + 0.25
    recording = read(write_edf(tmp_path / "a.edf", eeg(), starts=starts, events=[(5.75, "é")]))
    assert listed(recording) == [(550, "é")]
    assert not len(recording.signals.annotations)


@pytest.mark.parametrize(
    ("unit", "scale"),
    [("uV", 1e-6), ("uv", 1e-6), ("UV", 1e-6), ("Âµv", 1e-6), ("microV", 1e-6), ("nV", 1e-9)],
)
def test_edf_units_are_understood_in_any_spelling(tmp_path, unit, scale):
    signals = {name: x * 1e-6 / scale for name, x in eeg().items()}
    path = write_edf(tmp_path / "a.edf", signals, unit, limit=round(1e-4 / scale))
    np.testing.assert_allclose(read(path).signals.get_data(), VOLTS, atol=1e-8)


@pytest.mark.parametrize("unit", ["", "mV", "V"])
def test_a_blank_or_wrong_unit_is_refused_until_it_is_set(tmp_path, unit):
    path = write_edf(tmp_path / "a.edf", eeg(), unit)
    with pytest.raises(InputError, match=r"a\.edf.*data\.unit=uV"):
        read(path)
    np.testing.assert_allclose(read(path, unit="uV").signals.get_data(), VOLTS, atol=1e-10)


def test_one_channel_without_a_unit_takes_the_others(tmp_path):
    recording = read(write_edf(tmp_path / "a.edf", eeg(), ["uV", "", "uV"]))
    np.testing.assert_allclose(recording.signals.get_data(), VOLTS, atol=1e-10)


def test_a_stated_rate_can_be_overruled_and_events_stay_on_their_samples(tmp_path):
    path = write_fif(tmp_path / "a_raw.fif", events=[(4, "a"), (6, "BAD_x")], first_samp=50)
    recording = read(path, sfreq=200)
    assert recording.signals.info["sfreq"] == 200
    assert listed(recording) == [(400, "a")]
    assert recording.signals.annotations.onset.tolist() == [3.0]


def test_a_renamed_copy_of_brainvision_files_reads_its_own_data(tmp_path):
    write_brainvision(tmp_path, "a", seed=1)
    write_brainvision(tmp_path / "other", "a", events=[(300, 7)])
    for file in (tmp_path / "other").iterdir():
        file.rename(tmp_path / f"b{file.suffix}")
    recording = read(tmp_path / "b.vhdr")
    np.testing.assert_allclose(recording.signals.get_data(), VOLTS, atol=1e-10)
    assert listed(recording) == [(300, "Stimulus/S  7")]
    assert any("stem" in note for note in recording.notes)


@pytest.mark.parametrize("kept", [0, 6001, 6000])
def test_a_short_eeg_file_is_refused(tmp_path, kept):
    path = write_brainvision(tmp_path)
    os.truncate(tmp_path / "a.eeg", kept)
    with pytest.raises(InputError, match=r"a\.eeg.*cut short"):
        read(path)


def test_a_pause_in_brainvision_is_a_gap(tmp_path):
    path = write_brainvision(tmp_path)
    with (tmp_path / "a.vmrk").open("a") as file:
        file.write("Mk9=New Segment,,501,1,0\n")
    marks = read(path).signals.annotations
    assert (marks.onset.tolist(), list(marks.description)) == ([5.0], ["BAD_gap"])


def test_a_split_fif_file_is_one_whole_recording(tmp_path):
    raw = make_raw(1500, events=[(1490, "late")])
    files = raw.save(tmp_path / "a_raw.fif", split_size="2MB", fmt="double")
    (source,) = find_sources(tmp_path)
    assert list(source.files(ReadOptions())) == files
    assert len(files) > 2
    np.testing.assert_array_equal(read(tmp_path).signals.get_data(), raw.get_data())
    files[1].rename(tmp_path / "renamed.fif")
    with pytest.raises(InputError, match=files[1].name):
        read(tmp_path)


def test_epochs_in_fif_are_known_by_content_and_can_be_labelled_by_metadata(tmp_path):
    events = np.array([[100, 0, 1], [300, 0, 2], [500, 0, 1]])
    about = pd.DataFrame({"Answer": ["x", "x", "y"]})
    epochs = mne.Epochs(make_raw(), events, {"a": 1, "b": 2}, 0, 0.5, None, metadata=about)
    epochs.load_data().resample(50).save(tmp_path / "a.fif", verbose="error")
    assert read(tmp_path).events[["onset", "event"]].values.tolist() == [
        [1, "a"],
        [3, "b"],
        [5, "a"],
    ]
    assert read(tmp_path, label_column="answer").events["event"].tolist() == ["x", "x", "y"]


def write_set(path, data, events, fdt=None, **fields):
    names = np.array([(name,) for name in NAMES], dtype=[("labels", object)])
    kinds = [("type", object), ("latency", object), ("side", object)]
    dataset = {
        "nbchan": 3.0,
        "pnts": float(data.shape[1]),
        "trials": float(data[0, 0].size),
        "srate": 100.0,
        "xmin": 0.0,
        "xmax": (data.shape[1] - 1) / 100,
        "data": fdt or data,
        "chanlocs": names,
        "event": np.array(events, dtype=kinds),
    }
    savemat(path, {"EEG": dataset | fields})
    if fdt:
        data.astype("<f4").ravel("F").tofile(path.with_suffix(".fdt"))
    return path


def test_eeglab_keeps_event_fields_marks_boundaries_and_follows_a_renamed_fdt(tmp_path):
    events = [(1.0, 101.0, "l"), ("boundary", 500.5, ""), (2.0, 701.0, "r")]
    recording = read(write_set(tmp_path / "a.set", microvolts(), events, fdt="old.fdt"))
    np.testing.assert_allclose(recording.signals.get_data(), VOLTS, atol=1e-10)
    assert listed(recording) == [(100, "1"), (700, "2")]
    assert recording.events["side"].tolist() == ["l", "r"]
    assert recording.signals.annotations.onset.tolist() == [5.0]
    assert read(tmp_path, label_column="side").events["event"].tolist() == ["l", "r"]


def test_eeglab_epochs_are_named_by_the_event_at_time_zero(real_data):
    path = real_data / "formats/eeglab/test_epochs_onefile.set"
    content = loadmat(path, simplify_cells=True)
    expected = [
        np.atleast_1d(epoch["eventtype"])[np.atleast_1d(epoch["eventlatency"]) == 0][0]
        for epoch in content.get("EEG", content)["epoch"]
    ]
    assert read(path).events["event"].tolist() == expected


def write_fieldtrip(path, trials, starts=None, names=NAMES, **fields):
    starts = starts or [-0.1] * len(trials)
    times = [at + np.arange(x.shape[1]) / 100 for x, at in zip(trials, starts, strict=True)]
    structure = {"trial": cell(trials), "time": cell(times), "label": cell(names).T, **fields}
    savemat(path, {"cleaned": structure}, do_compression=True)
    return path


def test_fieldtrip_without_sensors_has_typed_channels_and_a_choice_of_label(tmp_path):
    trials = np.split(microvolts(), 4, axis=1)
    about = np.array([[1, 10], [2, 20], [3, 10], [4, 20]], dtype=float)
    path = write_fieldtrip(tmp_path / "a.mat", trials, trialinfo=about)
    recording = read(path, unit="uV", label_column=2)
    assert recording.signals.get_channel_types() == ["eeg"] * 3
    assert recording.signals.tmin == pytest.approx(-0.1)
    np.testing.assert_allclose(recording.signals.get_data(), np.array(trials) * 1e-6)
    assert recording.events["event"].tolist() == ["10", "20", "10", "20"]
    magnetic = read(path, unit="fT", channel_types="mag").signals
    assert magnetic.get_channel_types() == ["mag"] * 3
    np.testing.assert_allclose(magnetic.get_data(), np.array(trials) * 1e-15)


def test_fieldtrip_trials_of_different_extent_share_the_time_that_all_have(tmp_path):
    path = write_fieldtrip(tmp_path / "a.mat", [VOLTS[:, :50], VOLTS[:, 100:180]], [-0.1, -0.2])
    np.testing.assert_array_equal(read(path).signals.get_data(), [VOLTS[:, :50], VOLTS[:, 110:160]])


def test_continuous_fieldtrip_takes_its_events_from_cfg(tmp_path):
    kinds = [("type", object), ("sample", object), ("value", object)]
    events = np.array([("STATUS", 1101.0, 1.0), ("STATUS", 1301.0, 2.0)], dtype=kinds)
    fields = {"sampleinfo": np.array([[1001.0, 2000]]), "cfg": {"event": events}}
    path = write_fieldtrip(tmp_path / "a.mat", [VOLTS], [0], **fields)
    assert listed(read(path)) == [(100, "STATUS/1"), (300, "STATUS/2")]


def test_fieldtrip_sensors_keep_their_place_on_the_head(real_data):
    path = real_data / "formats/fieldtrip/epoched_v7.mat"
    sensors = loadmat(path, simplify_cells=True)["data"]["grad"]
    first = channel_positions(read(path).signals.info)[0]
    np.testing.assert_allclose(first, sensors["chanpos"][0] / 100, atol=1e-6)


@pytest.mark.parametrize("layout", ["cells", "struct array", "variables", "v7.3"])
def test_the_public_necker_file_gives_a_source_for_each_subject(tmp_path, layout):
    signals = np.random.default_rng(0).normal(0, 20, (3, 4, 31, 1000))
    people = [
        {
            "trial": cell(list(trials)),
            "Ambiguity": cell([0.15, 0.4, 0.6, 0.85]),
            "ReactionTime": cell([0.8, 1.1, 1.2, 0.7]),
            "Button": cell([1, 1, 2, 2]),
        }
        for trials in signals
    ]
    fields = [(name, object) for name in people[0]]
    content = {
        "cells": {"EEG_data": cell(people)},
        "struct array": {"data": np.array([tuple(one.values()) for one in people], dtype=fields)},
        "variables": {f"subject{number}": one for number, one in enumerate(people, 9)},
    }
    if layout == "v7.3":
        cells = [{name: list(cells[0]) for name, cells in one.items()} for one in people]
        write_v73(tmp_path / "EEG_data.mat", {"EEG_data": cells})
    else:
        savemat(tmp_path / "EEG_data.mat", content[layout])
    plain = {"band": None, "notch": None, "channels": "eeg"}
    trials = NeckerEEG(path=tmp_path / "EEG_data.mat", **plain).load()
    assert trials.subjects == ["01", "02", "03"]
    assert trials.table["label"].tolist() == ["left", "left", "right", "right"] * 3
    assert trials.table["reaction_time"].tolist() == [0.8, 1.1, 1.2, 0.7] * 3
    expected = signals.reshape(12, 31, 1000)[..., 500:750] * 1e-6
    np.testing.assert_allclose(trials.data, expected, rtol=1e-6)


def test_ctf_recordings_of_different_grades_become_equal(real_data, tmp_path):
    original = mne.io.read_raw_ctf(real_data / "formats/ctf/somMDYO-18av.ds", preload=True)
    original.copy().apply_gradient_compensation(1).save(tmp_path / "a_raw.fif", fmt="double")
    recording = read(tmp_path)
    assert recording.signals.compensation_grade == original.compensation_grade == 3
    np.testing.assert_allclose(
        recording.signals.get_data("mag"), original.get_data("mag"), rtol=0, atol=1e-15
    )


def test_triggered_ctf_trials_are_kept_apart(real_data):
    signals = read(real_data / "formats/ctf/somMDYO-18av.ds").signals
    (seam,) = signals.annotations.onset[signals.annotations.description == "BAD_gap"]
    assert (seam - signals.first_time) * signals.info["sfreq"] == pytest.approx(signals.n_times / 2)


def test_absurd_headers_are_refused_with_their_figure(tmp_path):
    edf = write_edf(tmp_path / "a.edf", eeg(), claimed=99_999_999)
    header = write_brainvision(tmp_path, "b")
    text = header.read_text("utf-8").replace("NumberOfChannels=3", "NumberOfChannels=2000000000")
    header.write_text(text, "utf-8")
    dataset = write_set(tmp_path / "c.set", microvolts(), [("a", 1.0, "")], pnts=1e12)
    fif = write_fif(tmp_path / "d_raw.fif")
    content = fif.read_bytes()
    buffer = content.index(struct.pack(">ii", 300, 5))
    fif.write_bytes(content[: buffer + 8] + struct.pack(">i", 2 * 10**9) + content[buffer + 12 :])
    claims = {edf: "120 GB", header: "2,000,000,000 channels", dataset: "12.0 TB", fif: "2 GB"}
    for path, figure in claims.items():
        with pytest.raises(InputError, match=f"{path.name}.*{figure}"):
            read(path)


@pytest.mark.parametrize(
    "suffix", [".edf", ".gdf", ".vhdr", ".set", ".fif", ".con", ".cnt", ".raw", ".mat", ".xlsx"]
)
@pytest.mark.parametrize("size", [0, 3000])
def test_a_file_of_noise_is_refused_by_name(tmp_path, suffix, size):
    path = tmp_path / f"noise{suffix}"
    path.write_bytes(np.random.default_rng(0).bytes(size))
    with pytest.raises(InputError, match=path.name):
        read(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("suffix", [".pkl", ".npy", ".mat", ".set", ".fif", ".csv"])
def test_nothing_is_unpickled(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    path.write_bytes(pickle.dumps(Trap(tmp_path / "sprung")))
    with pytest.raises(InputError, match=path.name):
        read(path)
    assert not (tmp_path / "sprung").exists()


def test_reading_writes_nothing_in_the_users_folder(real_data, tmp_path):
    slow = shutil.ignore_patterns("*v73.mat")
    study = shutil.copytree(real_data / "formats", tmp_path / "study", ignore=slow)

    def stamps():
        return {path: path.stat().st_mtime_ns for path in [study, *study.rglob("*")]}

    before = stamps()
    sources = find_sources(study)
    for source in sources:
        source.files(ReadOptions())
        source.read(ReadOptions())
    assert len(sources) == 12
    assert stamps() == before


def test_an_mne_object_is_left_as_it_was():
    raw = make_raw(events=[(1, "a")], names=["FP1", "T3", "EOG"])
    recording = recording_from_mne(raw, ReadOptions(unit="V"))
    assert recording.signals.ch_names == ["Fp1", "T7", "EOG"]
    assert listed(recording) == [(100, "a")]
    assert (raw.ch_names, list(raw.annotations.description)) == (["FP1", "T3", "EOG"], ["a"])


def test_egi_simple_binary_gives_its_signals_and_each_event_once(tmp_path):
    marks = np.zeros((1, 1000))
    marks[0, [100, 400]] = 1
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 0, 0, 0, 0, 100, 3, 1, 0, 0, 1000, 1)
    samples = np.vstack([microvolts(), marks]).T.astype(">f4").tobytes()
    (tmp_path / "a.raw").write_bytes(header + b"stim" + samples)
    recording = read(tmp_path)
    np.testing.assert_allclose(recording.signals.get_data("eeg"), VOLTS, atol=1e-10)
    assert listed(recording) == [(100, "stim"), (400, "stim")]


def test_eeglab_saved_as_matlab_7_3(tmp_path):
    dataset = {"nbchan": 3, "pnts": 1000, "trials": 1, "srate": 100, "xmin": 0}
    dataset["data"] = microvolts()
    dataset["chanlocs"] = tuple({"labels": name} for name in NAMES)
    dataset["event"] = ({"type": "left", "latency": 101}, {"type": "right", "latency": 701})
    recording = read(write_v73(tmp_path / "a.set", {"EEG": dataset}))
    np.testing.assert_allclose(recording.signals.get_data(), VOLTS, atol=1e-10)
    assert listed(recording) == [(100, "left"), (700, "right")]


def test_gdf_gives_its_event_table_and_its_trigger_channel(tmp_path):
    names, digital = [*NAMES, "Trigger"], np.vstack([microvolts() * 10, pulses({300: 5})])
    content = b"GDF 1.25" + b"X X".ljust(160) + b"2020010100000000"
    content += struct.pack("<q44xqIII", 256 * 5, 10, 1, 1, 4)
    content += "".join(name.ljust(16) for name in names).encode() + b" " * 320
    content += b"uV".ljust(8) * 3 + b" " * 8
    content += struct.pack("<8d8q", *[0] * 4, *[100] * 3, 1000, *[0] * 4, *[1000] * 4) + b" " * 320
    content += struct.pack("<8i128x", *[100] * 4, *[3] * 4)
    content += np.rint(digital).reshape(4, 10, 100).swapaxes(0, 1).astype("<i2").tobytes()
    (tmp_path / "a.gdf").write_bytes(content + struct.pack("<4BIIH", 1, 100, 0, 0, 1, 101, 769))
    recording = read(tmp_path)
    np.testing.assert_allclose(recording.signals.get_data("eeg"), VOLTS, atol=1e-10)
    assert listed(recording) == [(100, "769"), (300, "5")]


def test_neuroscan_cnt_gives_its_signals_and_events(tmp_path):
    samples = np.rint(microvolts() * 10).T.astype("<i2").tobytes()
    header = bytearray(b"Version 3.0".ljust(900, b"\x00"))
    header[225:243] = b"01/01/20\x00\x0000:00:00"
    for offset, form, value in [(370, "H", 3), (376, "H", 100), (864, "i", 1000), (890, "f", 10)]:
        struct.pack_into(f"<{form}", header, offset, value)
    struct.pack_into("<i", header, 886, 1125 + len(samples))
    for index, name in enumerate(NAMES):
        channel = bytearray(name.encode().ljust(75, b"\x00"))
        struct.pack_into("<ff", channel, 19, index, index % 2)
        struct.pack_into("<f8xf", channel, 59, 204.8, 0.1)
        header += channel
    table = struct.pack("<Bii", 1, 8, 0) + struct.pack("<HBBi", 7, 0, 0, 1125 + 6 * 301)
    (tmp_path / "a.cnt").write_bytes(header + samples + table)
    recording = read(tmp_path)
    np.testing.assert_allclose(recording.signals.get_data(), VOLTS, atol=1e-10)
    assert listed(recording) == [(300, "7")]


def test_a_fieldtrip_timelock_that_kept_its_trials(tmp_path):
    trials = np.array(np.split(VOLTS, 4, axis=1))
    structure = {"trial": trials, "time": np.arange(250) / 100, "label": cell(NAMES).T}
    savemat(tmp_path / "a.mat", {"timelock": structure | {"trialinfo": [[1], [2], [2], [1]]}})
    recording = read(tmp_path)
    np.testing.assert_array_equal(recording.signals.get_data(), trials)
    assert listed(recording) == [(0, "1"), (250, "2"), (500, "2"), (750, "1")]


def test_brainvision_markers_count_by_line_and_a_bad_one_is_named(tmp_path):
    header = write_brainvision(tmp_path)
    markers = header.with_suffix(".vmrk")
    before, text = listed(read(header)), markers.read_text(encoding="utf-8")
    markers.write_text(text.replace("Mk2=", "Mk1="), encoding="utf-8")
    assert len(before) == 2 and listed(read(header)) == before
    markers.write_text(text + "Mk9=Stimulus\n", encoding="utf-8")
    with pytest.raises(InputError, match="Mk9=Stimulus has no sample"):
        read(header)
