import mne
import mne_bids
import numpy as np
import pytest

from bistable_dl import InputError
from bistable_dl.io import ReadOptions, find_sources
from bistable_dl.io.channels import channel_positions
from tests.io.builders import listed, make_raw, read, write_brainvision, write_fif


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(b"0")
    return root


def ids(*arguments, **settings):
    return [(s.subject, s.session, s.run) for s in find_sources(*arguments, **settings)]


def test_subjects_stay_text_and_come_in_natural_order(tmp_path):
    touch(tmp_path, "sub-10.edf", "sub-2.edf", "sub-01.edf", "sub-1.edf")
    assert [subject for subject, _, _ in ids(tmp_path)] == ["01", "1", "2", "10"]
    assert ids(tmp_path, subjects=[1]) == [("1", "", "")]
    assert ids(tmp_path, subjects=["01", "sub-10"]) == [("01", "", ""), ("10", "", "")]


def test_ids_come_from_the_name_then_the_first_folder_then_the_stem(tmp_path):
    touch(tmp_path, "x/sub-7_ses-b_run-2.edf", "anna/day/Session2/run_10.EDF", "S3R04.bdf")
    assert ids(tmp_path) == [("7", "b", "2"), ("S3R04", "", "04"), ("anna", "2", "10")]


def test_a_pattern_finds_subject_session_and_run(tmp_path):
    touch(tmp_path, "all/p01_a_1.edf", "all/p02_b_1.edf")
    assert ids(tmp_path, r"p(\d+)") == [("01", "", ""), ("02", "", "")]
    pattern = r"(?P<subject>p\d+)_(?P<session>\w)_(?P<run>\d)"
    assert ids(tmp_path, pattern, subjects=2) == [("p02", "b", "1")]
    with pytest.raises(InputError, match=r"data\.subject_pattern.*p02_b_1\.edf"):
        find_sources(tmp_path, r"(p01)")
    with pytest.raises(InputError, match=r"data\.subjects: '9'.*01, 02"):
        find_sources(tmp_path, r"p(\d+)", subjects=[9])


def test_a_glob_and_a_folder_with_brackets_in_its_name(tmp_path):
    study = touch(tmp_path / "study [v2]", "a/task.edf", "a/rest.edf", "b/task.edf")
    assert len(find_sources(study)) == 3
    assert [s.name for s in find_sources(tmp_path / "*/*/task.edf")] == [
        "study [v2]/a/task.edf",
        "study [v2]/b/task.edf",
    ]


def test_each_recording_is_found_once_among_companions_and_litter(tmp_path):
    write_brainvision(tmp_path, "a")
    write_fif(tmp_path / "sub-1.fif")
    write_fif(tmp_path / "sub-2.fif")
    evoked = mne.make_fixed_length_epochs(make_raw(), preload=True).average()
    evoked.save(tmp_path / "b-ave.fif")
    touch(tmp_path, "._a.vhdr", "__MACOSX/c.edf", ".git/d.edf", "~$e.xlsx", "notes.txt", "f.mat")
    (tmp_path / "a.csv").write_text("onset,code\n" + "".join(f"{i},1\n" for i in range(99)))
    (tmp_path / "link.fif").symlink_to(tmp_path / "sub-1.fif")
    (tmp_path / "loop").symlink_to(tmp_path)
    assert [source.name for source in find_sources(tmp_path)] == [
        "sub-1.fif",
        "sub-2.fif",
        "a.vhdr",
    ]
    assert [source.name for source in find_sources(tmp_path / "a.eeg")] == ["a.vhdr"]


def test_a_recording_beside_its_export_is_refused(tmp_path):
    write_brainvision(tmp_path, "a")
    write_fif(tmp_path / "a_raw.fif")
    with pytest.raises(InputError, match="saved twice"):
        find_sources(tmp_path)
    assert len(find_sources(tmp_path / "*.vhdr")) == 1


def test_a_folder_without_recordings_says_what_it_holds(tmp_path):
    with pytest.raises(InputError, match=r"2 \.pkl.*\.edf"):
        find_sources(touch(tmp_path, "a.pkl", "b.pkl"))


@pytest.fixture
def bids(tmp_path):
    raw = make_raw(events=[(1, "left"), (3, "right"), (5, "BAD_blink")])
    raw.set_channel_types({"C4": "eog"}).set_montage("easycap-M1")
    raw.info["bads"] = ["Cz"]
    path = mne_bids.BIDSPath("01", "a", "cube", run=2, datatype="eeg", root=tmp_path / "bids")
    codes = {"left": 1, "right": 2, "BAD_blink": 3}
    mne_bids.write_raw_bids(raw, path, event_id=codes, format="BrainVision", allow_preload=True)
    touch(path.root, "derivatives/sub-01/copy.edf", "sourcedata/sub-01/original.edf")
    return path


@pytest.mark.filterwarnings("ignore")
def test_bids_sidecars_give_what_mne_bids_reads(bids):
    (source,) = find_sources(bids.root)
    assert (source.subject, source.session, source.run) == ("01", "a", "2")
    recording, theirs = source.read(ReadOptions()), mne_bids.read_raw_bids(bids)
    assert listed(recording) == [(100, "left"), (300, "right")]
    assert recording.events["task"].tolist() == ["cube", "cube"]
    info = recording.signals.info
    assert info.get_channel_types() == theirs.get_channel_types()
    assert info["bads"] == theirs.info["bads"] == ["Cz"]
    assert channel_positions(info)[0] == pytest.approx(theirs.info["chs"][0]["loc"][:3], abs=1e-6)
    assert list(recording.signals.annotations.description) == ["BAD_blink"]
    by_code = source.read(ReadOptions(label_column="value", events_from="events_tsv"))
    assert by_code.events["event"].tolist()[:2] == ["1", "2"]


@pytest.mark.filterwarnings("ignore")
def test_events_are_inherited_from_the_root_and_count_as_an_input(bids):
    next(bids.root.rglob("*_events.tsv")).unlink()
    shared = bids.root / "task-cube_events.tsv"
    shared.write_text("onset\tduration\ttrial_type\n2.5\tn/a\tcue\n")
    (source,) = find_sources(bids.root)
    assert listed(source.read(ReadOptions())) == [(250, "cue")]
    assert shared in source.files(ReadOptions())


def test_a_subjects_own_folder_names_it_but_a_sub_study_does_not(tmp_path):
    touch(tmp_path, "sub-study/anna/a.edf", "sub-study/ben/a.edf", "sub-07/eeg/a.edf")
    assert ids(tmp_path / "sub-study") == [("anna", "", ""), ("ben", "", "")]
    assert ids(tmp_path / "sub-07/eeg") == ids(tmp_path / "sub-07") == [("07", "", "")]


def found(folder, *names, **keys):
    sources = find_sources(touch(folder, *names), **keys)
    return [(s.subject, s.session, s.run) for s in sources], " ".join(sources[0].notes)


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("P0{p}_run{n}.edf", ("P01", "", "2")),
        ("S00{p}R0{n}.edf", ("S001", "", "02")),
        ("lab {p} Day {n}.edf", ("lab 1", "2", "")),
        ("session{n}/ann{p}.edf", ("ann1", "2", "")),
        ("kim{p}-block{n}/eeg.edf", ("kim1", "", "2")),
        ("Subject0{p}_{n}.edf", ("Subject01", "", "")),
        ("task{n}/participant_{p}.edf", ("participant_1", "", "")),
    ],
)
def test_one_persons_files_are_one_subject(tmp_path, template, expected):
    ids, notes = found(tmp_path, *(template.format(p=p, n=n) for p in (1, 2, 3) for n in (1, 2)))
    assert len({subject for subject, _, _ in ids}) == 3 and ids[1] == expected
    assert "data.subject_pattern" in notes


@pytest.mark.parametrize(
    "template",
    [
        *("A0{p}{w}.edf", "{p}_{w}.edf", "{w}/S{p}.edf", "B0{p}01{w}.edf"),
        *("raw/S0{p}/{w}.edf", "patients/P{p}_{w}.edf"),
    ],
)
def test_names_that_may_be_one_persons_come_with_the_pattern_that_says_so(tmp_path, template):
    names = [template.format(p=p, w=w) for p in (1, 2, 3) for w in "TE"]
    pattern = found(tmp_path, *names)[1].split("'")[1]
    assert len({source.subject for source in find_sources(tmp_path, pattern)}) == 3


@pytest.mark.parametrize(
    "names",
    [
        ["S001R04", "S002R04"],
        ["exp1_s01", "exp1_s02"],
        ["patient_1", "patient_2", "control_1", "control_2"],
    ],
)
def test_a_file_for_each_person_keeps_its_stem(tmp_path, names):
    ids, notes = found(tmp_path, *(f"{name}.edf" for name in names))
    assert {subject for subject, _, _ in ids} == set(names) and not notes


def test_sessions_by_pattern_and_files_left_out(tmp_path):
    names = ["sub-1_pre.edf", "sub-1_post.edf", "sub-1_test.edf"]
    with pytest.raises(InputError, match=r"no session in sub-1_test\.edf"):
        found(tmp_path, *names, session_pattern="_(pre|post)")
    ids, notes = found(tmp_path, session_pattern="_(pre|post)", exclude="test")
    assert [session for _, session, _ in ids] == ["post", "pre"] and "sub-1_test.edf" in notes


def test_what_might_be_a_recording_is_not_skipped_in_silence(tmp_path):
    (tmp_path / "gaze.edf").write_bytes(b"SR_RESEARCH_1000FILE")
    ids, notes = found(tmp_path, "s1.edf", "s2.mat", "notes.txt")
    assert len(ids) == 1 and "Not read as recordings: gaze.edf, s2.mat." in notes


def test_a_fif_file_with_a_tag_added_in_place(tmp_path):
    path = write_fif(tmp_path / "a.raw.fif").rename(tmp_path / "a.fif")
    content = bytearray(path.read_bytes())
    # The file's second tag fills bytes 36 to 56. It leads to a comment at the end, and that back.
    content[48:52] = len(content).to_bytes(4, "big")
    path.write_bytes(content + np.array([206, 10, 2, 56], ">i4").tobytes() + b"ok")
    assert read(tmp_path).signals.n_times == 1000


@pytest.mark.parametrize("template", ["{name}{n}.edf", "{when}/{name}.edf"])
def test_names_of_people_are_found_before_a_number_and_below_a_condition(tmp_path, template):
    people, times = {"kim", "lou", "max"}, {1: "pre", 2: "post"}
    names = [template.format(name=name, n=n, when=times[n]) for name in people for n in times]
    pattern = found(tmp_path, *names)[1].split("'")[1]
    assert {source.subject for source in find_sources(tmp_path, pattern)} == people


def test_files_called_train_and_test_are_not_silently_two_people(tmp_path):
    assert "data.subject_pattern" in found(tmp_path, "train.edf", "test.edf")[1]


def test_a_compressed_recording_is_not_skipped_in_silence(tmp_path):
    assert "s2.edf.gz" in found(tmp_path, "s1.edf", "s2.edf.gz")[1]
