"""The cache on disk, tried on a function that compiles in an instant."""

import errno
import runpy

import numba
import pytest
from numba.core import caching

from bistable_dl._jit.cache import compiled


@pytest.fixture
def double(tmp_path, monkeypatch):
    """Compile a function from a file in tmp_path as a new process would; say if it was cached."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setenv("HOME", str(tmp_path / "user"))
    (tmp_path / "source.py").write_text("def double(x):\n    return 2 * x\n")

    def run():
        function = runpy.run_path(str(tmp_path / "source.py"), run_name="builtins")["double"]
        with numba.core.event.install_recorder("numba:compile") as compilations:
            return compiled(function, 0)(21), not compilations.buffer

    return run


def test_the_second_use_is_cached_until_the_source_changes(double, tmp_path):
    assert [double(), double()] == [(42, False), (42, True)]
    (tmp_path / "source.py").write_text("def double(x):\n    return 2 * x + 1\n")
    assert double() == (43, False)


def test_a_read_only_install_caches_in_the_users_folder(double, tmp_path):
    (tmp_path / "__pycache__").touch()  # Unlike permissions, this stops root too.
    assert [double(), double()] == [(42, False), (42, True)]
    assert list((tmp_path / "user").rglob("*.nbc"))


def test_it_runs_with_nowhere_to_write(double, tmp_path):
    (tmp_path / "__pycache__").touch()
    (tmp_path / "user").touch()
    assert [double(), double()] == [(42, False), (42, False)]


def test_it_runs_on_a_full_disk(double, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert double() == (42, False)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda path: path.write_bytes(b""), lambda path: path.unlink()])
def test_what_a_killed_process_left_is_replaced(double, tmp_path, pattern, damage):
    double()
    damage(next(tmp_path.rglob(pattern)))
    assert [double(), double()] == [(42, False), (42, True)]
