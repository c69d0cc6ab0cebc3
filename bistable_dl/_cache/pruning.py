"""What the cache holds, and removing what has gone unused. All of it can be made again."""

import re
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bistable_dl._cache.arrays import ABANDONED_SECONDS, discard

_NAME = re.compile(r"[0-9a-f]{32}")
IN_USE_SECONDS = 3600
"""What was opened this recently may belong to a running job, whose workers will open it again."""


@dataclass(frozen=True)
class Item:
    """One thing in the cache, with the time at which it was last opened."""

    path: Path
    n_bytes: int
    used: float

    @property
    def kind(self) -> str:
        return "unfinished" if self.path.parent.name == ".drafts" else self.path.parent.name


def _paths(cache: Path) -> Iterator[Path]:
    """Only what the cache itself wrote, since ``cache=`` may name a folder with other files."""
    for path in cache.glob("*/*"):
        is_ours = path.parent.name == "fingerprints" or (path / "meta.json").is_file()
        if _NAME.fullmatch(path.name) and is_ours:
            yield path
    yield from (draft for draft in cache.glob("*/.drafts/*") if _NAME.match(draft.name))


def contents(cache: Path) -> list[Item]:
    """Return what the cache holds, the longest unused first."""
    items = []
    for path in _paths(cache):
        with suppress(OSError):  # another process may be removing it
            files = list(path.iterdir()) if path.is_dir() else [path]
            items.append(Item(path, sum(f.stat().st_size for f in files), path.stat().st_mtime))
    return sorted(items, key=lambda item: item.used)


def surplus(
    items: list[Item], most_bytes: float | None, unused_days: float | None, in_use: bool = False
) -> list[Item]:
    """Choose what to remove, oldest first, until both limits hold.

    What may be in use is spared, unless ``in_use`` is set.
    """
    chosen, total, now = [], sum(item.n_bytes for item in items), time.time()
    for item in items:
        age, is_draft = now - item.used, item.kind == "unfinished"
        if age < (ABANDONED_SECONDS if is_draft else IN_USE_SECONDS) and not in_use:
            continue
        too_old = unused_days is not None and age > 86400 * unused_days
        if is_draft or too_old or (most_bytes is not None and total > most_bytes):
            chosen.append(item)
            total -= item.n_bytes
    return chosen


def remove(item: Item) -> None:
    with suppress(FileNotFoundError):
        if item.kind == "unfinished":
            shutil.rmtree(item.path)
        else:
            discard(item.path)
