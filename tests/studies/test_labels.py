"""Events to labels: names, answers, switches, and selection by column."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.studies import Alertness, MEGSwitch, NeckerEEG
from bistable_dl.studies.datasets.switches import press_faults
from bistable_dl.studies.pipeline.labels import match_events, pair_answers
from tests.studies.builders import drops, make_raw, notes, save, windows

SIDES = {"left": ["left"], "right": ["right"]}
PLAIN = {"channels": None, "band": None, "notch": None, "resample": None}


@pytest.mark.parametrize(
    ("wanted", "event", "matches"),
    [
        (1, "1", True),
        (10, "10.0", True),
        (1, "10", False),
        ("Left", " LEFT", True),
        ("S1", "Stimulus/S  1", True),
        (1, "Stimulus/S  1", True),
        (1, "Response/R  1", False),
        ("left", "auditory/left", True),
        ("left", "left_hand", False),
    ],
)
def test_an_event_answers_to_its_usual_spellings(wanted, event, matches):
    assert match_events([event], {"class": [wanted]}) == ["class" if matches else ""]


def test_case_counts_where_the_user_makes_it_count_and_an_event_has_one_class():
    assert match_events(["a", "A"], {"small": ["a"], "big": ["A"]}) == ["small", "big"]
    with pytest.raises(InputError, match="both left and sound"):
        match_events(["auditory/left"], {"sound": ["auditory"], "left": ["left"]})


def table(events):
    rows = sorted(events, key=lambda event: event[0])
    return pd.DataFrame(rows, columns=["onset", "event"]).astype({"onset": float})


@given(st.dictionaries(st.integers(0, 30), st.sampled_from(["cube", "left", "right", "other"])))
def test_pairing_agrees_with_reading_the_events_one_by_one(timeline):
    expected = []
    for time, event in sorted(timeline.items()):
        if event == "cube":
            expected.append([time, "", np.nan])
        elif event in SIDES and expected and not expected[-1][1]:
            expected[-1][1:] = event, time - expected[-1][0]
    plan = pair_answers(table(timeline.items()), ["cube"], SIDES)
    assert plan["label"].tolist() == [row[1] for row in expected]
    assert plan["reason"].tolist() == ["" if row[1] else "unanswered" for row in expected]
    np.testing.assert_array_equal(plan["reaction_time"], [row[2] for row in expected])


def test_a_button_on_a_stimuluss_sample_shifts_no_label():
    events = [(1, "cube"), (2, "left"), (2, "cube"), (3, "right"), (3, "cube"), (3.5, "left")]
    assert pair_answers(table(events), ["cube"], SIDES)["label"].tolist() == ["", "left", "left"]


ANSWERS = [(1, "S1"), (1.5, "L"), (4, "S2"), (7, "S2"), (9.5, "R"), (10, "L"), (12, "S1")]
ANSWERS += [(12.75, "R")]


def necker(folder, kind=NeckerEEG, **keys):
    stimuli, classes = {"S1": 0.15, "S2": 0.5}, {"left": "L", "right": "R"}
    return kind(**{"path": folder, "stimulus": stimuli, "classes": classes, **PLAIN, **keys})


def test_a_stimulus_takes_the_answer_that_follows_with_contrast_and_reaction_time(tmp_path):
    raw = make_raw(ANSWERS)
    save(tmp_path, raw, suffix="_ses-key")
    trials = necker(tmp_path).load()
    assert trials.table[["label", "contrast", "reaction_time"]].to_numpy().tolist() == [
        ["left", 0.15, 0.5],
        ["right", 0.5, 2.5],
        ["right", 0.15, 0.75],
    ]
    np.testing.assert_array_equal(trials.data, windows(raw, [1, 7, 12]))
    assert drops(trials) == ["unanswered"] and set(trials.table["condition"]) == {"key"}
    assert drops(necker(tmp_path, max_reaction_time=2).load()) == ["unanswered"] * 2


def test_alertness_keeps_unanswered_stimuli_and_marks_the_distraction(tmp_path):
    save(tmp_path, make_raw([*ANSWERS, (6, "distraction", 3)]))
    found = necker(tmp_path, Alertness, tmin=-1).load().table
    assert found["label"].tolist() == ["left", "", "right", "right"]
    assert found["distraction"].tolist() == [False, False, True, False]


def test_answers_may_be_a_column_of_the_log(tmp_path):
    save(tmp_path, make_raw([]))
    (tmp_path / "sub-01_raw_events.tsv").write_text(
        "onset\tduration\ttrial_type\tKey\tRT\ttrial\n"
        "1\t0\tS1\tl\t0.4\t7\n4\t0\tS2\tNone\tn/a\t8\n7\t0\tS2\tR\t0.9\t9\n"
    )
    trials = necker(tmp_path, answer_column="key").load()
    assert trials.table[["label", "reaction_time", "log_trial"]].to_numpy().tolist() == [
        ["left", 0.4, 7],
        ["right", 0.9, 9],
    ]
    assert drops(trials) == ["unanswered"]
    with pytest.raises(InputError, match="Did you mean 'key'"):
        necker(tmp_path, answer_column="Keys").load()


def test_any_column_filters_trials_or_defines_the_condition(tmp_path):
    save(tmp_path, make_raw(ANSWERS))
    trials = necker(tmp_path, where={"Contrast": [0.15]}, condition=["event", "contrast"]).load()
    assert trials.table["onset"].tolist() == [1, 12]
    assert set(trials.table["condition"]) == {"S1_0.15"}
    assert drops(trials) == ["unanswered", "excluded by data.where"]
    slow = necker(tmp_path, where={"reaction_time": {"min": 0.6}}).load()
    np.testing.assert_array_equal(slow.data, windows(make_raw(), [7, 12]))
    with pytest.raises(InputError, match=r"values are 0\.15, 0\.5"):
        necker(tmp_path, where={"contrast": 0.3}).load()
    with pytest.raises(InputError, match="Did you mean 'contrast'"):
        necker(tmp_path, condition="contrasts").load()


@given(st.sets(st.integers(0, 200), max_size=8))
def test_a_press_is_kept_when_its_margins_touch_nothing(tenths):
    presses = sorted(tenths)
    expected = [18 <= p <= 182 and all(abs(p - q) >= 36 for q in tenths - {p}) for p in presses]
    assert (press_faults(np.array(presses) / 10, 0, 20) == "").tolist() == expected


REPORTS = [(1, "block", 25), (2, "left"), (6, "right"), (7, "unclear"), (8, "right"), (12, "left")]
REPORTS += [(15, "right"), (20, "left"), (25, "right"), (28, "left"), (30, "block", 9)]
REPORTS += [(32, "left"), (36, "right")]


def switch(folder, **keys):
    return MEGSwitch(**{"path": folder, "ica": None, **PLAIN, **keys})


def test_windows_lie_on_both_sides_of_each_clear_switch(tmp_path):
    raw = make_raw(REPORTS, seconds=40)
    save(tmp_path, raw)
    trials = switch(tmp_path, shifts=[0, 0.3]).load()
    starts = [press + offset for press in (6, 20, 36) for offset in (-1.2, 0, 0.3)]
    np.testing.assert_array_equal(trials.data, windows(raw, starts, 120))
    np.testing.assert_allclose(trials.table["onset"], starts)
    assert trials.classes == ("transition", "maintenance") and trials.y.tolist() == [0, 1, 1] * 3
    assert pd.factorize(trials.table["group"])[0].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert drops(trials) == ["press too near another"] * 6 + ["press too near the block's edge"] * 3
    assert "1 reports lie outside every block" in notes(trials)


def test_one_button_may_mark_every_switch_and_a_press_is_dropped_whole(tmp_path):
    save(tmp_path, make_raw([(3, "b"), (9, "b"), (9.5, "BAD_blink", 0.2), (15, "b")]))
    trials = switch(tmp_path, presses="b").load()
    assert trials.table["press"].tolist() == [3, 3, 15, 15]
    assert drops(trials) == ["another window of the press was dropped", "bad span (BAD_blink)"]


def test_nothing_after_a_press_reaches_its_transition_window(tmp_path):
    raw = make_raw([(10, "b")], sfreq=1000)
    save(tmp_path, raw, "01")
    raw._data[:, 10_000:10_200] += 1e-3
    save(tmp_path, raw, "02")

    def leak(**keys):
        data = MEGSwitch(path=tmp_path, presses="b", channels="eeg", ica=None, **keys).load().data
        return np.abs(data[0] - data[2]).max()

    assert leak() < 1e-8 and leak(phase="zero") > 1e-4


@pytest.mark.parametrize(
    "keys", [{"window": 2}, {"shifts": [0, 0.7]}, {"shifts": []}, {"tmax": 1}, {"percepts": ["a"]}]
)
def test_windows_that_break_the_rule_are_refused(keys):
    with pytest.raises(InputError, match=rf"data\.{next(iter(keys))}"):
        MEGSwitch(**keys)
