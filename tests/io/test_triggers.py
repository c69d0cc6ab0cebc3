import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.io import ReadOptions, recording_from_mne
from bistable_dl.io.events.triggers import decode
from tests.io.builders import eeg, listed, load, make_raw, pulses, read, write_edf, write_fif


def from_channels(stim, **options):
    return recording_from_mne(make_raw(stim=stim), ReadOptions(**options))


@pytest.mark.parametrize(
    ("samples", "events", "repairs"),
    [
        ([0, 7, 5, 5, 0], [(1, 5)], 1),
        ([0, 1, 5, 5, 0], [(1, 5)], 1),
        ([0, 4, 6, 7, 7, 0], [(1, 7)], 1),
        ([0, 5, 5, 1, 0], [(1, 5)], 1),
        ([0, 7, 0, 5, 0], [(1, 7), (3, 5)], 0),
        ([0, 3, 4, 0], [(1, 3), (2, 4)], 0),
        ([0, 8, 8, 2, 2, 0], [(1, 8), (3, 2)], 0),
        ([0, 3, 3, 1, 1, 0], [(1, 3), (3, 1)], 0),
        ([0, 8, 8, 10, 2, 2, 0], [(1, 8), (3, 2)], 1),
        ([0, 8, 8, 9, 9, 8, 8, 0], [(1, 8), (3, 9)], 0),
    ],
)
def test_lines_that_settle_late_or_step_down_give_the_codes_that_were_sent(
    samples, events, repairs
):
    recording = from_channels({"STI 014": np.pad(samples, (0, 1000 - len(samples)))})
    assert listed(recording) == [(sample, str(code)) for sample, code in events]
    assert sum("Repaired 1 " in note for note in recording.notes) == repairs


def test_repairs_can_be_switched_off():
    recording = from_channels({"STI": pulses({1: 7, 2: 5})}, event_settle=0)
    assert listed(recording) == [(1, "7"), (2, "5")]


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 4), st.integers(1, 255)), min_size=1))
def test_clean_pulses_are_read_as_mne_reads_them(train):
    codes = np.concatenate([[0] * gap + [code] * width for gap, width, code in train] + [[0]])
    raw = mne.io.RawArray([codes], mne.create_info(["STI 014"], 100, "stim"))
    expected = mne.find_events(raw, shortest_event=1)[:, [0, 2]].tolist()
    assert [[start, code] for start, _, code in decode(codes, 1, [])] == expected


def test_a_code_on_at_the_first_sample_counts_only_if_it_is_a_whole_pulse():
    assert listed(from_channels({"STI": pulses({0: 1, 50: 1})})) == [(0, "1"), (50, "1")]
    held = pulses({50: 1})
    held[:20] = 1
    assert listed(from_channels({"STI": held})) == [(50, "1")]


def test_biosemi_status_bits_are_not_part_of_the_code(tmp_path):
    status = pulses({200: 5, 400: 130}) + 0x10FF00
    status[300:] += 0x10000
    status[600:] -= 0x800000
    path = write_edf(tmp_path / "a.bdf", eeg() | {"Status": status})
    assert listed(read(path)) == [(200, "5"), (400, "130")]
    assert listed(read(path, event_mask=15)) == [(200, "5"), (400, "2")]


def test_codes_that_edf_stores_only_nearly_are_rounded(tmp_path):
    signals = eeg() | {"Trigger": pulses({100: 5, 300: 3, 500: 11})}
    path = write_edf(tmp_path / "a.edf", signals, limit=1000)
    assert listed(read(path)) == [(100, "5"), (300, "3"), (500, "11")]


def test_negative_neuromag_codes_are_unsigned_and_the_combined_channel_is_preferred():
    stim = {"STI001": pulses({100: 5}), "STI101": pulses({100: -32768 + 3, 300: 2})}
    assert listed(from_channels(stim)) == [(100, "32771"), (300, "2")]
    assert listed(from_channels(stim, event_mask=255)) == [(100, "3"), (300, "2")]


def test_a_port_that_is_active_when_low_is_pointed_out_and_can_be_inverted():
    stim = {"STI": pulses({100: 255 - 4, 300: 255 - 1}, rest=255)}
    assert any("data.event_polarity=low" in note for note in from_channels(stim).notes)
    assert listed(from_channels(stim, event_polarity="low")) == [(100, "4"), (300, "1")]


@pytest.mark.parametrize("polarity", [None, "low"])
def test_analog_lines_are_the_bits_of_a_code(polarity):
    noise = np.random.default_rng(0).normal(0, 0.05, (3, 1000))
    lines = [pulses({100: 0, 500: 0}, rest=5), pulses({300: 0, 500: 0}, rest=5), pulses({}, rest=5)]
    stim = dict(zip("ABC", lines + noise, strict=True))
    recording = from_channels(stim, event_channel=list("ABC"), event_polarity=polarity)
    assert listed(recording) == [(100, "1"), (300, "2"), (500, "3")]


def test_kit_lines_give_the_events_that_mne_finds_when_told_their_polarity(real_data):
    path = real_data / "formats/kit/test.sqd"
    expected = mne.find_events(mne.io.read_raw_kit(path, slope="+"))
    assert listed(read(path)) == [(sample, str(code)) for sample, _, code in expected] != []


def test_two_trigger_channels_keep_their_codes_apart():
    stim = {"UPPT001": pulses({100: 1}), "UPPT002": pulses({100: 1, 200: 4})}
    assert listed(from_channels(stim)) == [
        (100, "UPPT001/1"),
        (100, "UPPT002/1"),
        (200, "UPPT002/4"),
    ]
    assert listed(from_channels(stim, event_channel="uppt002")) == [(100, "1"), (200, "4")]


def test_a_wrong_trigger_channel_is_refused_by_name():
    with pytest.raises(InputError, match=r"data.event_channel='STI1'.*'STI101'"):
        from_channels({"STI101": pulses({})}, event_channel="STI1")
    with pytest.raises(InputError, match=r"data\.event_threshold"):
        from_channels({}, event_channel="Cz")


def test_when_no_wanted_code_occurs_the_codes_that_do_are_listed(tmp_path):
    path = write_fif(tmp_path / "a_raw.fif", stim={"STI101": pulses({100: 257, 300: 258})})
    with pytest.raises(InputError, match=r"(?s)257.*258"):
        load(path, classes={"left": 1, "right": 2})


def test_events_count_from_the_first_stored_sample_and_survive_resampling(tmp_path):
    stim = {"STI 014": pulses({201: 1, 503: 2}, width=1)}
    path = write_fif(tmp_path / "a_raw.fif", events=[(7, "x")], stim=stim, first_samp=12345)
    assert listed(read(path)) == [(201, "1"), (503, "2"), (700, "x")]
    trials = load(path, classes={"left": 1, "right": 2}, resample=25)
    assert trials.table["onset"].tolist() == pytest.approx([2.01, 5.03])


def test_a_file_that_lacks_an_event_type_keeps_the_others_names(tmp_path):
    write_fif(tmp_path / "a_raw.fif", events=[(1, "blink"), (3, "left"), (5, "right")])
    write_fif(tmp_path / "b_raw.fif", events=[(1, "right"), (3, "left")], seed=1)
    trials = load(tmp_path, classes=["left", "right"])
    assert trials.table["label"].tolist() == ["left", "right", "right", "left"]


def test_exact_duplicates_are_counted_and_different_events_may_share_a_sample(tmp_path):
    events = [(1, "left"), (1, "left"), (1, "button"), (3, "right")]
    path = write_fif(tmp_path / "a_raw.fif", events=events)
    recording = read(path)
    assert listed(recording) == [(100, "left"), (100, "button"), (300, "right")]
    assert "Dropped 1 exact duplicates of events." in recording.notes
    with pytest.raises(InputError, match=r"a_raw\.fif"):
        load(path, classes=["left", "button"])
