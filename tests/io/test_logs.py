import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.io import ReadOptions, find_sources
from bistable_dl.io.events.log_alignment import align_by_codes, align_by_times
from bistable_dl.studies import MEGSwitch, NeckerEEG
from tests.io.builders import listed, pulses, read, write_fif, write_rows

ONSETS = np.array([1.0, 3.1, 4.6, 7.4, 9.3, 12.0, 13.2, 15.7, 17.3, 18.4])
CODES = [1, 2, 3, 1, 2, 3, 1, 2, 3, 1]
ANSWERS = ["left", "right", "right", "left", "left", "right", "left", "right", "right", "left"]
PLAIN = {"channels": "eeg", "band": None, "notch": None, "resample": None}


def recording_with(folder, triggers=range(10), codes=CODES):
    stim = pulses({round(100 * ONSETS[i]): codes[i] for i in triggers}, 20)
    return write_fif(folder / "a_raw.fif", 20, stim={"STI 014": stim})


def log_with(folder, rows=range(10), **columns):
    columns["answer"] = ANSWERS
    return write_rows(
        folder / "a.csv", [columns, *([c[i] for c in columns.values()] for i in rows)]
    )


def answers(path, **options):
    events = read(path, log="*.csv", **options).events.dropna(subset="answer")
    return dict(zip(events["onset"].round(2), events["answer"], strict=True))


def truth(*lost):
    return {ONSETS[i]: ANSWERS[i] for i in range(10) if i not in lost}


def without(*lost):
    return [i for i in range(10) if i not in lost]


def test_a_log_with_its_own_times_adds_events_with_its_columns(tmp_path):
    path = write_fif(tmp_path / "a_raw.fif", events=[(0.5, "start"), (1.01, "left")])
    rows = [("Time (ms)", "Event", "RT_ms"), (3000, "None", "n/a"), (1000, "left", 450)]
    write_rows(tmp_path / "a.csv", rows)
    recording = read(path, log="a.csv")
    assert listed(recording) == [(50, "start"), (100, "left"), (300, "None")]
    assert recording.events["reaction_time"][1] == 0.45


def test_times_in_the_wrong_unit_are_refused_until_the_unit_is_set(tmp_path):
    path = write_fif(tmp_path / "a_raw.fif", 20)
    log_with(tmp_path, onset=ONSETS * 1000)
    with pytest.raises(InputError, match=r"a\.csv.*18400 s.*data\.time_unit"):
        answers(path)
    assert answers(path, time_unit="ms") == truth()
    log_with(tmp_path, onset=ONSETS)
    with pytest.raises(InputError, match=r"data\.time_unit"):
        answers(path, time_unit="ms")


def test_events_tsv_in_milliseconds_is_refused_too(tmp_path):
    path = write_fif(tmp_path / "a_raw.fif")
    write_rows(tmp_path / "a_events.tsv", [("onset", "trial_type"), (1500, "a"), (4e3, "b")], "\t")
    with pytest.raises(InputError, match=r"data\.time_unit"):
        read(path)
    assert listed(read(path, time_unit="ms")) == [(150, "a"), (400, "b")]


def test_rows_equal_in_number_to_the_triggers_go_in_order(tmp_path):
    log_with(tmp_path)
    assert answers(recording_with(tmp_path)) == truth()


def test_rows_that_differ_in_number_are_never_truncated(tmp_path):
    log_with(tmp_path, without(4))
    with pytest.raises(InputError, match=r"a\.csv has 9 rows for 10 events"):
        answers(recording_with(tmp_path), log_events=[1, 2, 3])


@pytest.mark.parametrize(("no_trigger", "no_row"), [((4,), ()), ((), (4,)), ((0,), ()), ((), (9,))])
def test_codes_show_which_row_or_trigger_is_missing(tmp_path, no_trigger, no_row):
    log_with(tmp_path, without(*no_row), trigger=CODES)
    path = recording_with(tmp_path, without(*no_trigger))
    assert answers(path) == truth(*no_trigger, *no_row)
    assert any(" have no " in note for note in read(path, log="a.csv").notes)


def test_codes_that_fit_in_two_ways_or_in_none_are_refused(tmp_path):
    codes = [1, 2, 2, 1, 2, 1, 1, 2, 1, 2]
    log_with(tmp_path, trigger=codes)
    with pytest.raises(InputError, match="more than one way from number 2"):
        answers(recording_with(tmp_path, without(1), codes))
    with pytest.raises(InputError, match="part at number 1"):
        answers(recording_with(tmp_path / "b", codes=codes[::-1]).rename(tmp_path / "a_raw.fif"))


def test_intervals_align_a_log_on_another_clock_when_both_sides_lack_some(tmp_path):
    log_with(tmp_path, without(7), time=ONSETS + 5000.123)
    path = recording_with(tmp_path, without(0), [1] * 10)
    assert answers(path, log_events=1) == truth(0, 7)


def test_a_log_on_another_clock_is_not_taken_at_its_word(tmp_path):
    log_with(tmp_path, time=ONSETS + 0.8)
    path = recording_with(tmp_path, codes=[1] * 10)
    with pytest.raises(InputError, match=r"0\.800 s late.*data\.log_events"):
        answers(path)
    assert min(answers(path, events_from="log")) == 1.8


def test_even_intervals_cannot_show_which_end_is_missing():
    times = np.arange(40) * 2.0
    with pytest.raises(InputError, match="more than one way"):
        align_by_times(times, times[1:] + 7, 0.05)
    assert align_by_times(times, times + 7, 0.05).tolist() == list(range(40))
    codes = np.random.default_rng(0).integers(1, 3, 40)
    matches = align_by_times(times, times[1:] + 7, 0.05, (codes, codes[1:]))
    assert matches.tolist() == list(range(-1, 39))


@given(st.integers(0, 10**6), st.floats(-1e4, 1e4), st.floats(-2e-4, 2e-4))
def test_intervals_find_the_true_pairs_through_jitter_drift_and_losses(seed, offset, drift):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(2, 4, 400))
    rows, triggers = (np.flatnonzero(rng.random(400) > 0.03) for _ in range(2))
    logged = times[rows] * (1 + drift) + offset + rng.uniform(-0.015, 0.015, len(rows))
    matches = align_by_times(logged, times[triggers], 0.05)
    expected = np.where(np.isin(rows, triggers), rows, -1)
    assert np.where(matches >= 0, triggers[matches], -1).tolist() == expected.tolist()


@given(st.lists(st.integers(1, 4), min_size=2, max_size=12), st.data())
def test_codes_are_aligned_rightly_or_not_at_all(codes, data):
    lost = data.draw(st.integers(0, len(codes) - 1))
    triggers = codes[:lost] + codes[lost + 1 :]
    if codes[lost] in codes[max(lost - 1, 0) : lost] + codes[lost + 1 : lost + 2]:
        with pytest.raises(InputError):
            align_by_codes(codes, triggers)
    else:
        expected = [*range(lost), -1, *range(lost, len(triggers))]
        assert align_by_codes(codes, triggers).tolist() == expected


def test_a_stimulus_takes_its_answer_contrast_and_reaction_time_from_the_log(tmp_path):
    path = recording_with(tmp_path, codes=[1] * 10)
    log_with(tmp_path, contrast=[0.15, 0.85] * 5, rt=[f"[{x}]" for x in ONSETS / 20])
    settings = {"log": "a.csv", "stimulus": 1, "answer_column": "answer"}
    table = NeckerEEG(path=path, **settings, **PLAIN).load().table
    assert table["label"].tolist() == ANSWERS
    assert table["contrast"].tolist() == [0.15, 0.85] * 5
    assert table["reaction_time"].tolist() == pytest.approx(ONSETS / 20)


def test_each_recording_gets_its_own_log_and_never_anothers(tmp_path):
    for name in ("s1", "s10", "s2"):
        write_fif(tmp_path / f"{name}.fif")
    (tmp_path / "logs").mkdir()
    for name in ("s1", "s10"):
        write_rows(tmp_path / f"logs/{name}_day1.csv", [("onset", "event"), (1, name)])
    first, lacking, tenth = find_sources(tmp_path)
    for pattern in ("logs/*.csv", "logs/{subject}_*.csv", f"{tmp_path}/logs/{{stem}}_day1.csv"):
        options = ReadOptions(log=pattern)
        assert [listed(s.read(options)) for s in (first, tenth)] == [[(100, "s1")], [(100, "s10")]]
        assert tmp_path / "logs/s1_day1.csv" in first.files(options)
        with pytest.raises(InputError, match=r"s2\.fif: data\.log="):
            lacking.read(options)


def test_one_log_may_hold_every_subject(tmp_path):
    for name in ("sub-01", "sub-02", "sub-03"):
        write_fif(tmp_path / f"{name}.fif")
    write_rows(tmp_path / "all.csv", [("Participant", "onset", "key"), (1, 1, "a"), (2, 2, "b")])
    first, second, third = find_sources(tmp_path)
    options = ReadOptions(log="all.csv")
    assert [listed(s.read(options)) for s in (first, second)] == [[(100, "a")], [(200, "b")]]
    with pytest.raises(InputError, match="no rows that are clearly for '03'"):
        third.read(options)


def test_reports_timed_from_each_blocks_start_give_switches_in_the_recording(tmp_path):
    stim = {"STI 014": pulses({200: 9, 3000: 9}, 60)}
    path = write_fif(tmp_path / "P01.fif", 60, stim=stim)
    text = (
        "Block;Condition;Percept;Time\n3;slow;left;0,5\n3;slow;unclear;4\n3;slow;right;5,25\n"
        "3;slow;left;19\n3;slow;end of the block;20\n"
        "6;fast;right;1\n6;fast;left;8\n6;fast;end of the block;20\n"
    )
    (tmp_path / "P01.csv").write_text(text)
    study = MEGSwitch(path=path, log="*.csv", log_events=9, ica=None, **PLAIN)
    trials = study.load()
    presses = trials.table[trials.table["label"] == "maintenance"]
    assert presses["onset"].tolist() == [7.25, 38.0]
    assert presses["condition"].tolist() == ["slow", "fast"]
    assert len(trials.provenance.dropped) == 2
    (tmp_path / "P01.csv").write_text(text + "7;fast;left;1\n")
    with pytest.raises(InputError, match="3 blocks, and the recording has 2"):
        study.load()


def test_the_published_reports_have_6179_switches_of_which_1183_are_kept(real_data, cli):
    status, printed = cli("inspect", real_data / "necker_reports")
    assert status == 0
    assert "6,179, of which 1,183" in printed
