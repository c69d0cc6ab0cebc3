"""Named arrays in NumPy, HDF5 and MATLAB files. Nothing here loads a pickle."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError
from bistable_dl.io.formats import matfile
from bistable_dl.io.opened import MOST_SAMPLES_PER_BYTE, check_fits, false_claim

SUFFIXES = (".npz", ".npy", ".h5", ".hdf5", ".mat")


@dataclass(frozen=True)
class Array:
    """An array that has not been read yet. ``kind`` is NumPy's letter for its type."""

    shape: tuple[int, ...]
    kind: str
    read: Callable[[], NDArray[Any]]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        what = {"O": "pickled", "S": "text", "U": "text"}.get(self.kind, "numbers")
        return f"{' x '.join(map(str, self.shape)) or 1} {what}"


def arrays_in(path: Path, wanted: Sequence[str] | None = None) -> dict[str, Array]:
    """Return a file's arrays by dotted name. ``wanted`` spares a MATLAB file's other variables."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".npy":
            with path.open("rb") as file:
                load = partial(np.load, path, mmap_mode="r", allow_pickle=False)
                return {path.stem: _numpy(path, file, path.stat().st_size, load)}
        if suffix == ".npz":
            return dict(_in_archive(path))
        if suffix == ".mat":
            tops = wanted and sorted({name.split(".")[0] for name in wanted})
            content = matfile.load(path, list(tops) if tops else None)
            return dict(_in_matlab({k: v for k, v in content.items() if k[:2] != "__"}, ""))
        return _in_hdf5(path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a {suffix} file ({type(error).__name__}: {error})."
        ) from error


def _numpy(path: Path, file: IO[bytes], held: int, load: Callable[[], Any]) -> Array:
    first = np.lib.format.read_magic(file)[0] == 1
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    n_bytes = math.prod(shape) * dtype.itemsize

    def read() -> NDArray[Any]:
        if dtype.hasobject:
            raise InputError(
                f"{path} holds Python objects as a pickle, which is never loaded, since it can run "
                "code. Save plain arrays again: np.stack for trials, and .astype(str) for names."
            )
        if n_bytes > held:
            raise false_claim(path, f"an array of shape {shape}", n_bytes, held)
        check_fits(path, n_bytes * (path.suffix.lower() == ".npz"))
        return np.asanyarray(load())

    return Array(shape, "O" if dtype.hasobject else dtype.kind, read)


def _in_archive(path: Path) -> Iterator[tuple[str, Array]]:
    def load(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    with zipfile.ZipFile(path) as archive:
        for part in archive.infolist():
            if part.filename.endswith(".npy"):
                name = part.filename.removesuffix(".npy")
                held = min(part.file_size, 2 * MOST_SAMPLES_PER_BYTE * path.stat().st_size)
                with archive.open(part) as file:
                    yield name, _numpy(path, file, held, partial(load, name))


def _in_hdf5(path: Path) -> dict[str, Array]:
    import h5py

    def read(name: str) -> NDArray[Any]:
        with h5py.File(path, "r", locking=False) as file:
            item = file[name]
            # Their content would be missing from the digest that names the results.
            if item.external or item.is_virtual:
                raise InputError(f"{path} keeps {name} in other files. Save it in one.")
            if item.nbytes > 2 * MOST_SAMPLES_PER_BYTE * (held := path.stat().st_size):
                raise false_claim(path, f"an array of shape {item.shape}", item.nbytes, held)
            check_fits(path, item.nbytes)
            return np.asarray(item.asstr()[()], dtype=str) if _is_text(item) else item[()]

    def _is_text(item: Any) -> bool:
        return h5py.check_string_dtype(item.dtype) is not None

    def visit(name: str, item: Any) -> None:
        dotted = name.replace("/", ".")
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            kind = "U" if _is_text(item) else item.dtype.kind
            found[dotted] = Array(item.shape, kind, partial(read, name))
        for key, value in item.attrs.items():
            found.update(_in_matlab(value, f"{dotted}.{key}".lstrip(".")))

    found: dict[str, Array] = {}
    with h5py.File(path, "r", locking=False) as file:
        visit("", file)
        file.visititems(visit)
    return found


def _in_matlab(value: Any, name: str) -> Iterator[tuple[str, Array]]:
    """Flatten structs by field, and cells that are not one array by position from 1."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _in_matlab(item, f"{name}.{key}".lstrip("."))
        return
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = list(value) if np.iterable(value) else [value.item()]
        plain = all(
            isinstance(item, str | bytes | np.ndarray | np.number | int | float) for item in items
        )
        if not plain or len({np.shape(item) for item in items}) > 1:
            for number, item in enumerate(items, 1):
                yield from _in_matlab(item, f"{name}.{number}")
            return
        value = items
    array = np.asarray(value)
    if array.dtype.kind in "biufSU":
        yield name, Array(array.shape, array.dtype.kind, lambda: array)
