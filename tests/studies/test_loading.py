"""A study through the cache: never stale, shared where it can be, and refused when too large."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError
from bistable_dl._cache.hashing import digest
from bistable_dl.studies.pipeline import cutting
from tests.studies.builders import make_raw, save, study

ORDERS = [("left", "right"), ("right", "left")]


@pytest.fixture
def folder(tmp_path):
    for seed in range(3):
        save(tmp_path / "study", make_raw(seed=seed), f"0{seed}")
    return tmp_path / "study"


@pytest.fixture
def scratch(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def prepared(monkeypatch):
    """Has an item for each recording that was prepared afresh."""
    calls, cut = [], cutting.cut_recording
    monkeypatch.setattr(cutting, "cut_recording", lambda *a: calls.append(a) or cut(*a))
    return calls


def test_a_second_load_maps_the_same_file_and_reads_no_recording(folder, scratch, prepared):
    steps = []
    first = study(folder).load(scratch, lambda done, total: steps.append((done, total)))
    second = study(folder).load(scratch)
    assert len(prepared) == 3 and steps[-1] == (3, 3)
    assert second.data.filename == first.data.filename and not second.data.flags.writeable
    pd.testing.assert_frame_equal(first.table, second.table)


def test_only_what_changed_is_prepared_again(folder, scratch, prepared):
    study(folder).load(scratch)
    study(folder, subjects=["00", "02"], where={"label": "left"}, align="euclidean").load(scratch)
    assert len(prepared) == 3
    study(folder, band=[1, 30]).load(scratch)
    assert len(prepared) == 6


def test_a_file_rewritten_with_its_old_size_and_time_is_not_served_stale(folder, scratch, prepared):
    before, identity = study(folder).load(scratch), study(folder).identity(scratch)
    old = (folder / "sub-01_raw.fif").stat()
    path = save(folder, make_raw(seed=2), "01")
    os.utime(path, ns=(old.st_atime_ns, old.st_mtime_ns))
    after = study(folder).load(scratch)
    assert path.stat().st_size == old.st_size and len(prepared) == 4
    np.testing.assert_array_equal(after.data[5:10], before.data[10:])
    assert study(folder).identity(scratch) != identity


def test_a_new_or_edited_log_is_not_served_stale(folder, scratch):
    study(folder).load(scratch)
    for name in ("left", "right"):
        (folder / "sub-00_raw_events.tsv").write_text(
            f"onset\tduration\ttrial_type\n3\t0\t{name}\n"
        )
        assert study(folder).load(scratch).table.query("subject == '00'")["label"].tolist() == [
            name
        ]


def test_a_file_that_changes_while_it_is_read_is_not_cached(folder, scratch, monkeypatch):
    cut = cutting.cut_recording

    def cut_and_overwrite(*arguments):
        result = cut(*arguments)
        save(folder, make_raw(seed=9), "00")
        return result

    monkeypatch.setattr(cutting, "cut_recording", cut_and_overwrite)
    with pytest.raises(InputError, match="changed while it was being read"):
        study(folder).load(scratch)
    assert not list(scratch.rglob("data.npy"))


def test_the_order_of_classes_is_part_of_the_identity_and_the_folder_is_not(folder, scratch):
    one, other = (study(folder, classes={c: c for c in k}) for k in ORDERS)
    assert [s.load(scratch).classes for s in (one, other)] == ORDERS
    assert digest(one.identity(scratch)) != digest(other.identity(scratch))
    moved = shutil.copytree(folder, folder.with_name("moved"))
    assert study(moved).identity(scratch) == study(folder).identity(scratch)
    assert list(one.identity(scratch)["inputs"]) == [f"sub-0{i}_raw.fif" for i in range(3)]


def test_a_wrecked_cache_gives_the_same_trials(folder, scratch):
    expected = np.array(study(folder).load(scratch).data)
    for path in scratch.rglob("data.npy"):
        path.write_bytes(path.read_bytes()[:-400] + bytes(400))
    np.testing.assert_array_equal(study(folder).load(scratch).data, expected)


def test_the_users_files_are_untouched_even_with_the_cache_among_them(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for band in (None, [1, 30]):
        assert len(study(folder, band=band).load(folder / "cache")) == 15
    assert {path: path.read_bytes() for path in folder.iterdir() if path.is_file()} == before


def test_two_processes_at_once_leave_one_whole_cache_and_import_no_torch(folder, scratch):
    script = (
        "import sys, zlib; from bistable_dl.studies import Recordings\n"
        "trials = Recordings(path=sys.argv[1], classes=['left', 'right']).load(sys.argv[2])\n"
        "print(zlib.crc32(trials.data), 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", script, folder, scratch]
    both = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    first, second = (process.communicate()[0].split() for process in both)
    assert first == second and first[1] == "False"
    assert len(list(scratch.rglob("data.npy"))) == 4


def test_a_study_too_large_for_memory_is_refused_before_most_is_read(
    tmp_path, scratch, prepared, monkeypatch
):
    raw = make_raw([(i / 10, ("left", "right")[i % 2]) for i in range(100)])
    for subject in range(20):
        save(tmp_path / "big", raw, subject)
    monkeypatch.setenv("BISTABLE_MEMORY_GB", "0.003")
    with pytest.raises(InputError, match=r"about 6\.4 MB.*3 MB.*data\.resample"):
        study(tmp_path / "big").load(scratch)
    assert len(prepared) == 3


def test_an_absurd_rate_is_refused_before_anything_is_allocated(folder, scratch):
    with pytest.raises(InputError, match=r"TB of memory.*data\.resample"):
        study(folder, resample=1e11).load(scratch)


def test_a_study_too_large_for_the_disk_is_refused(folder, scratch, monkeypatch):
    usage = shutil.disk_usage(folder)._replace(free=20_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(InputError, match=r"about 96 kB.*20 kB free.*cache=.*data\.channels"):
        study(folder).load(scratch)
