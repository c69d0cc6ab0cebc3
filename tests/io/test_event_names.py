"""Which of a recording's events a class's name or code means."""

import mne
import numpy as np
import pytest

from bistable_dl import InputError
from tests.io.builders import load, write_fif
from tests.io.cued import (
    CLASSES,
    CODES,
    LABELS,
    ONSETS,
    SAMPLES,
    SECONDS,
    assert_cued,
    line,
    notes,
    table,
)

WORDS = list(CLASSES)


def marks(names, shift=0.0, prefix=""):
    return [(at + shift, f"{prefix}{name}") for at, name in zip(ONSETS, names, strict=True)]


def test_an_exact_name_matches_itself_alone_in_every_recording(tmp_path):
    write_fif(tmp_path / "sub-1_raw.fif", SECONDS, marks(LABELS) + marks(LABELS, 0.5, "said/"))
    write_fif(tmp_path / "sub-2_raw.fif", SECONDS, marks(LABELS, 0.5, "said/"))
    assert_cued(load(tmp_path, classes=WORDS))


def test_a_part_of_a_name_matches_tags_but_not_a_stimulus_and_its_response(tmp_path):
    tagged = [f"{'ab'[row % 2]}/{label}" for row, label in enumerate(LABELS)]
    assert_cued(load(write_fif(tmp_path / "a_raw.fif", SECONDS, marks(tagged)), classes=WORDS))
    both = marks(LABELS, 0, "cue/") + marks(LABELS, 0.5, "response/")
    with pytest.raises(InputError, match="cue/up, response/up"):
        load(write_fif(tmp_path / "b_raw.fif", SECONDS, both), classes=WORDS)


def test_one_code_on_two_ports_is_refused_unless_they_agree(tmp_path):
    ports = {"DIN1": line(width=3), "DIN2": line(width=3, shift=40)}
    path = write_fif(tmp_path / "a_raw.fif", SECONDS, stim=ports)
    with pytest.raises(InputError, match="DIN1/1, DIN2/1"):
        load(path, classes=CLASSES)
    assert_cued(load(path, classes={"up": "DIN1/1", "down": "DIN1/2"}))
    path = write_fif(tmp_path / "b_raw.fif", SECONDS, stim=dict.fromkeys(ports, ports["DIN1"]))
    assert_cued(load(path, classes=CLASSES))


@pytest.mark.parametrize(("names", "lag"), [(CODES, -0.02), (CODES, 0.03), (LABELS, 0.01)])
def test_annotations_that_repeat_triggers_count_once(tmp_path, names, lag):
    write_fif(tmp_path / "a_raw.fif", SECONDS, marks(names, lag), {"STI 014": line(width=3)})
    assert_cued(load(tmp_path, classes={"up": [1, "up"], "down": [2, "down"]}))


def test_annotations_well_after_their_triggers_are_a_question(tmp_path):
    write_fif(tmp_path / "a_raw.fif", SECONDS, marks(CODES, 0.2), {"STI 014": line(width=3)})
    with pytest.raises(InputError, match=r"\+0\.200 s.*data\.events_from"):
        load(tmp_path, classes=CLASSES)
    assert_cued(load(tmp_path, classes=CLASSES, events_from="triggers"))


@pytest.mark.parametrize(("key", "form"), [(3, "csv"), (64, "csv"), (64, "fif")])
def test_a_marker_that_another_follows_at_once_is_kept(tmp_path, key, form):
    markers = line()
    for sample in SAMPLES[:2]:
        markers[sample + 1 : sample + 9] = key
    if form == "csv":
        table(marker=markers).to_csv(tmp_path / "a.csv", index=False)
    else:
        write_fif(tmp_path / "a_raw.fif", SECONDS, stim={"STI 014": markers})
    assert_cued(load(tmp_path, classes=CLASSES, unit="uV" if form == "csv" else None))


@pytest.mark.parametrize(("up", "down", "rest"), [(0, 1, np.nan), (-1, 1, 0), (0.5, 1.5, 0)])
def test_any_number_can_be_a_class(tmp_path, up, down, rest):
    markers = line([up if label == "up" else down for label in LABELS], rest=rest)
    table(label=markers).to_csv(tmp_path / "a.csv", index=False)
    assert_cued(load(tmp_path, classes={"up": up, "down": down}, unit="uV"))


def test_zero_is_a_class_between_held_labels_and_not_between_pulses(tmp_path):
    held = write_fif(tmp_path / "a_raw.fif", 8, stim={"STI 014": np.repeat([0, 1, 0, 1], 200)})
    trials = load(held, classes={"open": 0, "shut": 1})
    assert trials.table[["onset", "label"]].to_numpy().tolist()[:2] == [[0, "open"], [2, "shut"]]
    pulsed = write_fif(tmp_path / "b_raw.fif", SECONDS, stim={"STI 014": line(1, width=3)})
    with pytest.raises(InputError, match="No recording has the event 0"):
        load(pulsed, classes={"open": 0, "shut": 1})


def test_a_class_may_be_called_like_a_bad_span(tmp_path):
    names = {"up": "BAD_news", "down": "boundary"}
    write_fif(tmp_path / "a_raw.fif", SECONDS, marks([names[label] for label in LABELS]))
    assert_cued(load(tmp_path, classes=names))


@pytest.mark.parametrize("name", ["a-eve.fif", "a_raw-eve.fif", "a.eve", "a-annot.fif"])
def test_mnes_files_of_events_count_from_the_acquisitions_start(tmp_path, name):
    write_fif(tmp_path / "a_raw.fif", SECONDS, first_samp=321)
    if "annot" in name:
        mne.Annotations(ONSETS, 0, list(map(str, CODES))).save(tmp_path / name)
    else:
        mne.write_events(tmp_path / name, np.column_stack([SAMPLES + 321, 0 * SAMPLES, CODES]))
    assert_cued(load(tmp_path, classes=CLASSES))


def test_a_file_of_events_beside_triggers_is_read_on_request(tmp_path):
    write_fif(tmp_path / "a_raw.fif", SECONDS, stim={"STI 014": line(9, width=3)})
    mne.write_events(tmp_path / "a-eve.fif", np.column_stack([SAMPLES, 0 * SAMPLES, CODES]))
    with pytest.raises(InputError, match=r"data\.events_from=events_file"):
        load(tmp_path, classes=CLASSES)
    trials = load(tmp_path, classes=CLASSES, events_from="events_file")
    assert_cued(trials)
    assert not notes(trials)


@pytest.mark.parametrize(("again", "lag"), [(LABELS, 0.01), (CODES, 0.04)])
def test_a_trial_that_is_marked_twice_counts_once(tmp_path, again, lag):
    write_fif(tmp_path / "a_raw.fif", SECONDS, marks(LABELS) + marks(again, lag))
    trials = load(tmp_path, classes={name: [name, code] for name, code in CLASSES.items()})
    assert_cued(trials)
    assert trials.provenance.dropped["reason"].tolist() == ["duplicate marker"] * 8


def test_rapid_stimuli_of_one_class_are_no_duplicates(tmp_path):
    events = [(1 + 0.04 * n, WORDS[n % 10 == 0]) for n in range(40)]
    write_fif(tmp_path / "a_raw.fif", SECONDS, events)
    assert len(load(tmp_path, classes=WORDS)) == 40


def test_a_file_of_events_may_be_given_as_the_log(tmp_path):
    write_fif(tmp_path / "a_raw.fif", SECONDS, first_samp=50)
    mne.write_events(tmp_path / "cues-eve.fif", np.column_stack([SAMPLES + 50, 0 * SAMPLES, CODES]))
    assert_cued(load(tmp_path, classes=CLASSES, log="cues-eve.fif"))


def test_a_hypnogram_without_times_fills_the_recording(tmp_path):
    write_fif(tmp_path / "a_raw.fif", SECONDS)
    (tmp_path / "a_stages.txt").write_text("0\n2\n2\n0\n")
    keys = {"classes": {"wake": 0, "sleep": 2}, "log": "*.txt", "step": 5, "event_duration": 5}
    found = load(tmp_path, **keys).table
    assert found["label"].tolist() == ["wake", "sleep", "sleep", "wake"]
    assert found["onset"].tolist() == [0, 5, 10, 15]
    with pytest.raises(InputError, match="4 rows"):
        load(tmp_path, **keys | {"event_duration": 2})
