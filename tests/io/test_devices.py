"""Files as devices and stimulus programs write them."""

import struct
import tracemalloc
import zipfile

import mne
import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError
from bistable_dl.io.tabular.reader import read_table
from tests.io import cued
from tests.io.builders import NAMES, SFREQ, load, read, write_fif
from tests.io.cued import (
    CLASSES,
    CODES,
    LABELS,
    ONSETS,
    ROWS,
    SAMPLES,
    SECONDS,
    SIGNAL,
    UNIX,
    assert_cued,
    electrodes,
    line,
    noise,
    notes,
    xdf_eeg,
    xdf_stream,
)

STAMPS = UNIX + ROWS / SFREQ


def openbci():
    exg = electrodes([f"EXG Channel {n}" for n in range(3)])
    table = pd.DataFrame({"Sample Index": ROWS % 200, **exg, "Accel Channel 0": noise(0.1)})
    table = table.assign(a=noise(20, 2), b=192, Timestamp=STAMPS, Marker=line())
    text = table.rename(columns={"a": "Other", "b": "Other"}).to_csv(index=False)
    return "%OpenBCI Raw EEG Data\n%Number of channels = 3\n%Sample Rate = 100 Hz\n" + text


def openbci_without_header():
    table = pd.DataFrame([ROWS % 256, *SIGNAL, noise(20), line()]).T
    text = table.to_csv(header=False, index=False)
    return "%OpenBCI Raw EEG Data\n%Number of channels = 3\n%Sample Rate = 100.0 Hz\n" + text


def brainflow():
    """A board that the table does not have, whose samples arrive in packets of 20."""
    arrival = STAMPS[ROWS // 20 * 20 + 19] + 1e-5 * (ROWS % 20)
    table = pd.DataFrame([ROWS % 256, *SIGNAL, 0 * ROWS + 192, arrival, line()]).T
    return table.to_csv(sep="\t", header=False, index=False, float_format="%.6f")


def emotiv():
    table = pd.DataFrame({"Timestamp": STAMPS, "OriginalTimestamp": STAMPS, "EEG.Counter": ROWS})
    table = table.assign(**electrodes([f"EEG.{name}" for name in NAMES]))
    table = table.assign(**{"MOT.Q0": noise(20), "PM.Stress.Raw": noise(20, 2)})
    return table.assign(MarkerValueInt=line(rest=np.nan)).to_csv(index=False, float_format="%.4f")


def mind_monitor():
    dates = pd.to_datetime(np.rint(1e3 * STAMPS), unit="ms").strftime("%Y-%m-%d %H:%M:%S.%f")
    raw = electrodes(["RAW_TP9", "RAW_AF7", "RAW_AF8"])
    table = pd.DataFrame({"TimeStamp": dates, **raw, "Optics1": noise(20), "Elements": ""})
    marks = pd.DataFrame({"TimeStamp": dates[SAMPLES], "Elements": CODES}, SAMPLES - 0.5)
    return pd.concat([table, marks]).sort_index().to_csv(index=False)


@pytest.mark.parametrize(
    ("write", "keys"),
    [
        (openbci, {}),
        (openbci_without_header, {"event_channel": "column_6"}),
        (brainflow, {}),
        (emotiv, {}),
        (mind_monitor, {}),
    ],
)
def test_a_devices_table_needs_no_unit_rate_or_channels(tmp_path, write, keys):
    (tmp_path / "a.csv").write_text(write())
    assert_cued(load(tmp_path, classes=CLASSES, **keys))


@pytest.mark.parametrize("long_format", [False, True])
def test_mnes_tables_of_epochs(tmp_path, long_format):
    events = np.column_stack([SAMPLES, 0 * SAMPLES, CODES])
    info = mne.create_info(NAMES, SFREQ, "eeg")
    epochs = mne.EpochsArray(1e-6 * cued.TRIALS, info, events, -0.1, CLASSES)
    epochs.to_data_frame(long_format=long_format).to_csv(tmp_path / "a.csv", index=long_format)
    trials = load(tmp_path, unit="uV")
    assert_cued(trials)
    assert trials.tmin == pytest.approx(-0.1)


def test_a_table_of_several_subjects_is_divided(tmp_path):
    both = pd.concat([cued.table(marker=line(), subject=name) for name in ("b", "a")])
    both.to_csv(tmp_path / "all.csv", index=False)
    trials = load(tmp_path, classes=CLASSES, unit="uV")
    assert trials.subjects == ["a", "b"]
    assert_cued(trials.select(trials.table["subject"] == "b"))


def test_xdf_markers_keep_their_samples_across_lost_data_and_other_clocks(tmp_path):
    stamps = 900 + ROWS / SFREQ + 0.6 * (ROWS >= 600)
    streams = [
        xdf_stream(2, stamps[SAMPLES], LABELS, offset=77.7, name="Cues", type="Markers"),
        xdf_eeg(stamps + noise(2e-4)),
        xdf_stream(3, stamps[::50], [[1.0, 2.0]] * 40, name="Eyes", type="Gaze", nominal_srate=2),
    ]
    (tmp_path / "a.xdf").write_bytes(b"XDF:" + b"".join(streams))
    trials = load(tmp_path, classes=list(CLASSES))
    assert_cued(trials)
    assert "1 gaps" in notes(trials) and "streams Eyes" in notes(trials)


def test_xdf_with_two_amplifiers_asks_which(tmp_path):
    streams = [xdf_eeg(STAMPS, -SIGNAL.T), xdf_eeg(STAMPS, number=2, name="Second")]
    streams.append(xdf_stream(3, STAMPS[SAMPLES], [[code] for code in CODES], name="Codes"))
    (tmp_path / "a.xdf").write_bytes(b"XDF:" + b"".join(streams))
    with pytest.raises(InputError, match=r"Amp, Second.*data\.stream"):
        load(tmp_path, classes=CLASSES)
    assert_cued(load(tmp_path, classes=CLASSES, stream="Second"))


@pytest.mark.parametrize(("width", "stated"), [(2, 0), (2, 777), (4, 0)])
def test_neuroscan_whose_header_does_not_tell_the_samples_size(tmp_path, width, stated):
    samples = np.rint(SIGNAL * 10).T.astype(f"<i{width}").tobytes()
    header = bytearray(b"Version 3.0".ljust(900, b"\x00"))
    struct.pack_into("<H4xH", header, 370, 3, SFREQ)
    struct.pack_into("<i18xi", header, 864, stated, 1125 + len(samples))
    for index, name in enumerate(NAMES):
        header += name.encode().ljust(19, b"\x00")
        header += struct.pack("<ff32xf8xf", index, index % 2, 204.8, 0.1)
    places = 1125 + 3 * width * (SAMPLES + 1)
    events = b"".join(struct.pack("<H2xi", *pair) for pair in zip(CODES, places, strict=True))
    (tmp_path / "a.cnt").write_bytes(header + samples + struct.pack("<Bi4x", 1, 64) + events)
    assert_cued(load(tmp_path, classes=CLASSES))


def test_nedf(tmp_path):
    montage = "".join(f"<Channel>{name}</Channel>" for name in NAMES)
    header = (
        "<nedf><NEDFversion>1.4</NEDFversion><NumberOfChannelsOfAccelerometer>3"
        "</NumberOfChannelsOfAccelerometer><EEGSettings><TotalNumberOfChannels>3"
        f"</TotalNumberOfChannels><EEGSamplingRate>100</EEGSamplingRate><EEGMontage>{montage}"
        "</EEGMontage><NumberOfRecordsOfEEG>2000</NumberOfRecordsOfEEG></EEGSettings></nedf>"
    )
    digits = np.rint(SIGNAL.T * 1e-6 * 6 * 8388607 / 2.4).astype(">i4", order="C")
    eeg = digits.view(np.uint8).reshape(-1, 3, 4)[..., 1:].reshape(-1, 9)
    rows = np.hstack([eeg, line().astype(">i4").view(np.uint8).reshape(-1, 4)]).reshape(-1, 65)
    blocks = np.hstack([np.zeros((len(rows), 6), np.uint8), rows])
    (tmp_path / "a.nedf").write_bytes(header.encode().ljust(10240, b"\x00") + blocks.tobytes())
    assert_cued(load(tmp_path, classes=CLASSES))


@pytest.fixture
def triggered(tmp_path):
    write_fif(tmp_path / "sub-1_raw.fif", SECONDS, stim={"STI 014": line(9, width=3)})
    return tmp_path


@pytest.mark.parametrize(("codes", "classes"), [(LABELS, list(CLASSES)), (CODES, CLASSES)])
def test_presentations_stimuli_are_told_from_its_crosses_and_responses(triggered, codes, classes):
    (triggered / "sub-1.log").write_text(cued.presentation_text(codes))
    assert_cued(load(triggered, classes=classes, log="*.log", log_events=9, label_column="code"))


def test_rows_that_fit_the_triggers_equally_well_are_refused(triggered):
    (triggered / "sub-1.log").write_text(cued.presentation_text())
    with pytest.raises(InputError, match="two sets of its rows"):
        read(triggered, log="*.log", log_events=9)


def test_eprime_trials_take_their_blocks_fields_and_milliseconds(triggered):
    (triggered / "sub-1.txt").write_text(cued.eprime_text(), "utf-16")
    trials = load(triggered, classes=list(CLASSES), log="*.txt", label_column="Direction")
    assert_cued(trials)
    assert trials.table["hand"].tolist() == list("aaaabbbb")
    np.testing.assert_allclose(trials.table["reaction_time"], [0.45, 0.45, np.nan] + [0.45] * 5)


@pytest.mark.parametrize("timed", [True, False])
def test_psychopys_instructions_and_breaks_are_no_trials(triggered, timed):
    rows = [{"way": label, "loop.thisN": n, "key.rt": 0.5} for n, label in enumerate(LABELS)]
    for row, onset in zip(rows, ONSETS, strict=True) if timed else ():
        row["arrow.started"] = onset + 31
    practice = [{"way": "up", "loop.thisN": 0, "arrow.started": 3.0}] * timed
    pause = {"go.rt": 7.5}
    log = pd.DataFrame([pause, *practice, *rows[:3], pause, *rows[3:]])
    log.to_csv(triggered / "sub-1.csv", index=False)
    trials = load(triggered, classes=list(CLASSES), log="*.csv", label_column="way")
    assert_cued(trials)
    assert (trials.table["reaction_time"] == 0.5).all()


def with_rows(path, rows):
    pd.DataFrame({"onset": [1, 2], "event": ["a", "b"]}).to_excel(path, index=False)
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for name, content in parts.items():
            book.writestr(name, content.replace(b"</sheetData>", rows.encode() + b"</sheetData>"))
    return path


def test_a_workbooks_empty_range_is_passed_over_or_refused(tmp_path):
    wide = "".join(f'<row r="{n}"><c r="XFD{n}"/></row>' for n in range(300, 3000))
    assert read_table(with_rows(tmp_path / "a.xlsx", wide))["event"].tolist() == ["a", "b"]
    with pytest.raises(InputError, match=r"b\.xlsx.*vast range"):
        read_table(with_rows(tmp_path / "b.xlsx", '<row r="2000000000"><c/></row>'))


def test_counts_that_a_file_cannot_hold_take_no_memory(tmp_path):
    header = b"GDF 1.25".ljust(168) + b"2020010100000000"
    header += struct.pack("<q44xqIII", 512, 1, 1, 1, 1) + b"Cz".ljust(96) + b"uV".ljust(8)
    header += struct.pack("<2d2q80x2i32x", 0, 1, 0, 1, 100, 3)
    (tmp_path / "a.gdf").write_bytes(header + bytes(200) + struct.pack("<4BI", 1, 100, 0, 0, 10**8))
    words = xdf_stream(1, [1.0], ["x"], name="Cues")
    count = struct.pack("<HIBI", 3, 1, 4, 1)
    (tmp_path / "b.xdf").write_bytes(b"XDF:" + words.replace(count, count[:-1] + b"\x10"))
    tracemalloc.start()
    try:
        for name in ("a.gdf", "b.xdf"):
            with pytest.raises(InputError, match=f"{name}.*header claims"):
                read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
