"""Memory-mapped arrays on disk, named by a digest of everything that made them.

An entry is a folder with ``data.npy`` and ``meta.json``. It is built under a temporary name and
published by one rename, which fails if the entry exists. So a reader sees all of it or nothing,
and a file that another process has mapped is never replaced, which would crash readers on NFS.
"""

import errno
import json
import math
import os
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bistable_dl._cache.hashing import digest
from bistable_dl._cache.locks import locked
from bistable_dl.errors import InputError

# Smaller arrays are checksummed whenever they are opened, larger ones only if touched since.
ALWAYS_VERIFY_BYTES = 256 * 2**20
ABANDONED_SECONDS = 24 * 3600
_ELSEWHERE = "Set cache= (or BISTABLE_CACHE) to another folder"


def default_cache() -> Path:
    """Return ``$BISTABLE_CACHE``, else ``bistable-dl`` in the user's cache folder."""
    if folder := os.environ.get("BISTABLE_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bistable-dl"


def resolve_cache(cache: str | Path | None) -> Path:
    """Return the folder given, or the default one, as an absolute path."""
    return (default_cache() if cache is None else Path(cache).expanduser()).absolute()


def size_text(n_bytes: float) -> str:
    """Return a size for a message, such as ``3.2 GB``."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"


def check_disk(folder: Path, n_bytes: float, what: str, advice: str = "") -> None:
    """Refuse to write more than the folder's disk has free."""
    existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
    if n_bytes > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"Caching {what} needs about {size_text(n_bytes)}, but the disk of {folder} has "
            f"{size_text(free)} free. {_ELSEWHERE}{advice}."
        )


@dataclass(frozen=True)
class Entry:
    """A whole, verified entry. ``meta`` is what its builder returned."""

    folder: Path
    meta: Any

    def array(self) -> NDArray[Any]:
        """Map the array, read-only."""
        return np.load(self.folder / "data.npy", mmap_mode="r", allow_pickle=False)


def entry_folder(cache: str | Path | None, kind: str, key: Any) -> Path:
    """Return where the entry for ``key``, which is plain data, is or will be."""
    return resolve_cache(cache) / kind / digest(key)[:32]


def open_entry(folder: Path) -> Entry | None:
    """Return the entry, or ``None`` if it is absent or damaged."""
    try:
        check, text = (folder / "meta.json").read_bytes().split(b"\n", 1)
        if int(check) != zlib.crc32(text):
            return None
        record = json.loads(text)
        if record["name"] != folder.name:
            return None
        if record["array"] is not None:
            size, modified, checksum = record["array"]
            stat = (folder / "data.npy").stat()
            trusted = size > ALWAYS_VERIFY_BYTES and stat.st_mtime_ns == modified
            if stat.st_size != size or not (trusted or _crc(folder / "data.npy") == checksum):
                return None
    except (OSError, ValueError):
        return None
    with suppress(OSError):
        os.utime(folder)  # the time of its last use, for pruning
    return Entry(folder, record["meta"])


def cached_entry(folder: Path, build: Callable[[Path], Any]) -> Entry:
    """Open an entry, building it first if it is absent or damaged.

    ``build`` may write a ``.npy`` file at the path it is given, and returns values for JSON.
    """
    if entry := open_entry(folder):
        return entry
    with _turn(folder):
        if entry := open_entry(folder):
            return entry
        draft = _draft_name(folder)
        try:
            with _writing(folder):
                draft.mkdir()
            meta = build(draft / "data.npy")
            with _writing(folder):
                text = _seal(draft, folder.name, meta)
                try:
                    draft.rename(folder)
                except OSError:
                    # The name is taken: by a process that saw no lock, or by a damaged entry.
                    if entry := open_entry(folder):
                        return entry
                    discard(folder)
                    draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    # Parsed back, so that a first load and a later one give the very same values.
    return Entry(folder, json.loads(text)["meta"])


def write_blocks(path: Path, shape: tuple[int, ...], blocks: Iterable[NDArray[Any]]) -> None:
    """Write a float32 ``.npy`` file from consecutive blocks of rows, holding one at a time."""
    header = {"descr": "<f4", "fortran_order": False, "shape": tuple(map(int, shape))}
    with _writing(path.parent), path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for block in blocks:
            file.write(np.ascontiguousarray(block, dtype="<f4").reshape(-1).data)


def cached_array(
    cache: str | Path | None,
    key: Any,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    fill: Callable[[NDArray[Any]], None],
) -> NDArray[Any]:
    """Return a read-only mapped array. ``fill`` writes it if ``key`` has not been seen."""
    shape, kind = tuple(map(int, shape)), np.dtype(dtype)
    folder = entry_folder(cache, "arrays", [key, shape, kind.str])

    def build(path: Path) -> None:
        check_disk(folder.parent, math.prod(shape) * kind.itemsize, f"an array of shape {shape}")
        with _writing(folder):
            array = np.lib.format.open_memmap(path, "w+", kind, shape)
            _reserve(path)
        fill(array)
        array.flush()

    return cached_entry(folder, build).array()


def _reserve(path: Path) -> None:
    """Claim a file's blocks now: a full disk under a memory map is SIGBUS, not an error."""
    if hasattr(os, "posix_fallocate"):
        with path.open("rb+") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                    raise


def _crc(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _seal(draft: Path, name: str, meta: Any) -> bytes:
    path, array = draft / "data.npy", None
    if path.exists():
        if path.stat().st_size > ALWAYS_VERIFY_BYTES:
            # After a power cut no checksum would be taken, so the bytes must be on disk.
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        array = [path.stat().st_size, path.stat().st_mtime_ns, _crc(path)]
    text = json.dumps({"name": name, "array": array, "meta": meta}, default=_json_value).encode()
    (draft / "meta.json").write_bytes(b"%d\n%s" % (zlib.crc32(text), text))
    return text


def _json_value(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _draft_name(folder: Path) -> Path:
    return _work(folder) / f"{folder.name}.{socket.gethostname()}.{uuid.uuid4().hex[:12]}"


def _work(folder: Path) -> Path:
    return folder.parent / ".drafts"


def discard(folder: Path) -> None:
    """Remove an entry at one stroke, so that no reader sees half of it."""
    _work(folder).mkdir(exist_ok=True)
    if folder.is_dir():
        shutil.rmtree(folder.rename(_draft_name(folder)), ignore_errors=True)
    else:
        folder.unlink(missing_ok=True)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to the cache at {folder.parent}: {error.strerror or error}. "
            f"{_ELSEWHERE}."
        ) from error


@contextmanager
def _turn(folder: Path) -> Iterator[None]:
    """Wait for any process that builds this entry, and clear what killed ones left.

    The lock only saves work. Where it fails, both build and the first wins.
    """
    with _writing(folder):
        _work(folder).mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        orphans: list[Path] = []
        with suppress(OSError, NotImplementedError):
            stack.enter_context(locked(folder.parent / ".locks" / folder.name))
            # Some cluster file systems lock per node, so other hosts' drafts may be alive.
            orphans += _work(folder).glob(f"{folder.name}.{socket.gethostname()}.*")
        for draft in _work(folder).iterdir():
            with suppress(OSError):
                if draft in orphans or time.time() - draft.stat().st_mtime > ABANDONED_SECONDS:
                    shutil.rmtree(draft)
        yield
