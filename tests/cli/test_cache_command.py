import os
import time

import pytest

from bistable_dl._cache.arrays import cached_array


def store(cache, key):
    """Open an array of 1 MB; say whether it had to be made."""
    made = []
    cached_array(cache, key, (250_000,), "f4", made.append)
    return bool(made)


@pytest.fixture
def aged(tmp_path):
    """A cache with arrays last used 30 days ago, 10 days ago and now, beside a user's file."""
    for days in (30, 10, 0):
        before = set(tmp_path.glob("arrays/[0-9a-f]*"))
        store(tmp_path, days)
        (folder,) = set(tmp_path.glob("arrays/[0-9a-f]*")) - before
        os.utime(folder, (time.time() - 86400 * days,) * 2)
    (tmp_path / "arrays" / "notes.txt").write_text("mine")
    return tmp_path


@pytest.mark.parametrize(
    ("flags", "lost"),
    [
        ([], []),
        (["--max-gb=0", "--dry-run"], []),
        (["--unused-days=20"], [30]),
        (["--max-gb=0.0025"], [30]),
        (["--max-gb=0"], [30, 10]),
        (["--max-gb=0", "--force"], [30, 10, 0]),
    ],
)
def test_pruning_removes_the_longest_unused(cli, aged, flags, lost):
    status, printed = cli("cache", aged, *flags)
    assert status == 0 and f"{aged}: 3 MB" in printed
    assert [days for days in (30, 10, 0) if store(aged, days)] == lost
    assert (aged / "arrays" / "notes.txt").exists()


def test_opening_an_array_counts_as_use(cli, aged):
    store(aged, 30)
    assert "Removed 1 MB" in cli("cache", aged, "--unused-days=5")[1]
    assert not store(aged, 30) and store(aged, 10)


@pytest.mark.parametrize("flags", [["--max-gb=-1"], ["--force"], ["nowhere"]])
def test_mistakes_are_named(cli, flags):
    status, printed = cli("cache", *flags)
    assert status == 2 and flags[0].split("=")[0] in printed
