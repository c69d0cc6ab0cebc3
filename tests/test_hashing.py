from dataclasses import dataclass

import pytest

from bistable_dl._cache.hashing import added, hashed, source_digest, unhashed


@dataclass(frozen=True)
class Settings:
    width: int = 3
    gap: int = added(0)
    names: tuple = added(factory=tuple)
    verbose: bool = unhashed(False)


def test_an_added_setting_counts_only_away_from_its_default():
    assert hashed(Settings(names=[], verbose=True)) == {"width": 3}
    assert hashed(Settings(gap=2, names=("a",))) == {"width": 3, "gap": 2, "names": ["a"]}


def test_a_cache_cannot_be_keyed_on_source_that_has_moved():
    assert source_digest("io/**/*.py") != source_digest("io/*.py")
    with pytest.raises(FileNotFoundError, match="kernel_"):
        source_digest("optim/kernel_*.py")
