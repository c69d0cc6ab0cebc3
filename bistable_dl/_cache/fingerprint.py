"""Digests of files' content, remembered for as long as a file is untouched."""

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path

from bistable_dl._cache.arrays import resolve_cache
from bistable_dl._cache.hashing import digest
from bistable_dl.errors import InputError

# A write within one tick of the file system's clock leaves a file's times as they were, so the
# digest of a file this fresh is not remembered.
SETTLE_SECONDS = 3.0
SMALL_BYTES = 2**17


def file_digest(path: Path, cache: str | Path | None = None) -> str:
    """Return the SHA-256 of a file, or a digest of all the files in a folder."""
    try:
        if path.is_dir():
            inside = sorted(file for file in path.rglob("*") if file.is_file())
            return digest({f.relative_to(path).as_posix(): file_digest(f, cache) for f in inside})
        return _remembered(path, cache)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _stamp(stat: os.stat_result) -> list[int]:
    # Programs can set the modification time back (cp -p, rsync -t), but not the change time.
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino]


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _remembered(path: Path, cache: str | Path | None) -> str:
    stat = path.stat()
    if stat.st_size <= SMALL_BYTES:
        return _hash(path)
    key = digest([str(path.absolute()), _stamp(stat)])[:32]
    note = resolve_cache(cache) / "fingerprints" / key
    with suppress(OSError, ValueError):
        content, check = note.read_text(encoding="ascii").split()
        if check == digest([key, content]):
            return content
    settled = time.time() - stat.st_ctime > SETTLE_SECONDS
    content = _hash(path)
    if settled and _stamp(path.stat()) == _stamp(stat):
        # A torn or unwritable note costs only another reading of the file.
        with suppress(OSError):
            note.parent.mkdir(parents=True, exist_ok=True)
            note.write_text(f"{content} {digest([key, content])}", encoding="ascii")
    return content
