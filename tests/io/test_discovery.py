import mne
import mne_bids
import pytest

from bistable_dl import InputError
from bistable_dl.io import ReadOptions, find_sources
from bistable_dl.io.channels import channel_positions
from tests.io.builders import listed, make_raw, write_brainvision, write_fif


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
