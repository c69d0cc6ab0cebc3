import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from bistable_dl import InputError
from bistable_dl._cache import arrays as store
from bistable_dl._cache import fingerprint
from bistable_dl._cache.arrays import cached_array

VALUES = np.arange(12.0).reshape(3, 4)


class Filler:
    calls = 0

    def __call__(self, out):
        self.calls += 1
        out[:] = VALUES


def fetch(folder, fill, key="key"):
    return cached_array(folder, key, (3, 4), "float64", fill)


def test_an_array_is_made_once_and_mapped_read_only(tmp_path):
    fill = Filler()
    first, second = fetch(tmp_path, fill), fetch(tmp_path, fill)
    assert fill.calls == 1 and first.filename == second.filename
    assert isinstance(second, np.memmap) and not second.flags.writeable
    np.testing.assert_array_equal(second, VALUES)
    fetch(tmp_path, fill, key="another")
    assert fill.calls == 2


def flip_last_byte(path):
    times = path.stat()
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


@pytest.mark.parametrize("name", ["data.npy", "meta.json"])
@pytest.mark.parametrize(
    "damage", [Path.unlink, flip_last_byte, lambda path: path.write_bytes(path.read_bytes()[:9])]
)
def test_a_damaged_entry_is_rebuilt(tmp_path, name, damage):
    fill = Filler()
    damage(Path(fetch(tmp_path, fill).filename).with_name(name))
    np.testing.assert_array_equal(fetch(tmp_path, fill), VALUES)
    fetch(tmp_path, fill)
    assert fill.calls == 2


def test_a_large_array_is_checked_once_it_has_been_written_to(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "ALWAYS_VERIFY_BYTES", 0)
    path = Path(fetch(tmp_path, Filler()).filename)
    flip_last_byte(path)
    os.utime(path, (1, 1))
    np.testing.assert_array_equal(fetch(tmp_path, Filler()), VALUES)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_process_killed_while_writing_leaves_no_entry_and_no_lock(tmp_path):
    script = (
        "import os, sys; from bistable_dl._cache.arrays import cached_array\n"
        "def fill(out): out[0] = 7; out.flush(); os.kill(os.getpid(), 9)\n"
        "cached_array(sys.argv[1], 'key', (3, 4), 'float64', fill)"
    )
    assert subprocess.call([sys.executable, "-c", script, tmp_path]) == -signal.SIGKILL
    assert len(list(tmp_path.rglob("data.npy"))) == 1
    np.testing.assert_array_equal(fetch(tmp_path, Filler()), VALUES)
    assert len(list(tmp_path.rglob("data.npy"))) == 1


def in_threads(work, count):
    results = []
    threads = [threading.Thread(target=lambda: results.append(work())) for _ in range(count)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return results


def test_builders_at_the_same_time_share_the_work(tmp_path):
    fill = Filler()
    results = in_threads(lambda: fetch(tmp_path, fill), 4)
    assert fill.calls == 1 and len(results) == 4


def test_without_locks_the_first_file_published_is_never_replaced(tmp_path, monkeypatch):
    def no_locks(*arguments, **keywords):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(store, "locked", no_locks)
    together = threading.Barrier(3, timeout=60)

    def fill(out):
        out[:] = threading.get_ident() % 2**30
        together.wait()

    results = in_threads(lambda: fetch(tmp_path, fill), 3)
    assert len(results) == 3 and len({float(result[0, 0]) for result in results}) == 1
    assert len(list(tmp_path.rglob("data.npy"))) == 1


def test_an_array_too_large_for_the_disk_is_refused_with_both_figures(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=2e9)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(InputError, match=r"about 4\.0 TB.* 2 GB free.*cache="):
        cached_array(tmp_path, "key", (10**6, 10**6), "float32", Filler())


def test_a_cache_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write to the cache"):
        fetch(tmp_path / "file", Filler())


def test_a_digest_is_remembered_until_the_file_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "SMALL_BYTES", 0)
    monkeypatch.setattr(fingerprint, "SETTLE_SECONDS", -1)
    path = tmp_path / "signal.bin"
    path.write_bytes(b"abc")
    known = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"  # FIPS 180-2
    assert fingerprint.file_digest(path, tmp_path / "cache") == known
    with monkeypatch.context() as patch:
        patch.setattr(fingerprint, "_hash", None)
        assert fingerprint.file_digest(path, tmp_path / "cache") == known
    changed = path.stat().st_ctime_ns
    while path.stat().st_ctime_ns == changed:
        path.write_bytes(b"abc")
    flip_last_byte(path)
    assert fingerprint.file_digest(path, tmp_path / "cache") != known


def test_the_digest_of_a_fresh_file_is_not_remembered(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "SMALL_BYTES", 0)
    monkeypatch.setattr(fingerprint, "SETTLE_SECONDS", 3600)
    (tmp_path / "signal.bin").write_bytes(b"abc")
    fingerprint.file_digest(tmp_path / "signal.bin", tmp_path / "cache")
    assert not (tmp_path / "cache").exists()
