"""MATLAB files of version 5 to 7.3, as plain dicts, lists and arrays."""

from __future__ import annotations

import math
import re
import struct
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bistable_dl.errors import InputError
from bistable_dl.io.opened import check_fits, false_claim, while_unchanged

_COMPRESSED, _SPARSE, _OPAQUE = 15, 5, 17
_PEEK_BYTES = 2**14


@dataclass(frozen=True)
class Variable:
    """``fields`` holds the names of its fields, or its first element's, among other words."""

    name: str
    fields: frozenset[str]
    n_bytes: int


@while_unchanged(4096)
def variables(path: Path) -> list[Variable]:
    """Describe a file's variables from their first bytes. Any other file has none."""
    with path.open("rb") as file:
        header = file.read(128)
        order = {b"IM": "<", b"MI": ">"}.get(header[126:128])
        if order is None:
            return []
        if struct.unpack(f"{order}H", header[124:126])[0] == 0x200:
            return _hdf5_variables(path)
        found, end = [], path.stat().st_size
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            if (following := file.tell() + size) > end + 8:
                raise false_claim(path, "a larger variable", following, end)
            start = file.read(min(size, _PEEK_BYTES))
            try:
                start = _inflate(start) if kind == _COMPRESSED else tag + start
                found.append(_describe(path, start, order))
            except (zlib.error, struct.error) as error:
                raise InputError(f"{path} is damaged ({error}). Copy or save it again.") from error
            file.seek(following)
    return found


def _inflate(start: bytes) -> bytes:
    return zlib.decompressobj().decompress(start, _PEEK_BYTES)


def _describe(path: Path, start: bytes, order: str) -> Variable:
    """Read a matrix element's size, flags, dimensions and name."""
    _, n_bytes, _, _, flags, _, _, length = struct.unpack(f"{order}8I", start[:32])
    if flags & 0xFF == _OPAQUE:
        return Variable("", frozenset(), n_bytes)
    shape = struct.unpack(f"{order}{length // 4}i", start[32 : 32 + length])
    if flags & 0xFF != _SPARSE and math.prod(shape) > max(n_bytes, 2**20):
        raise false_claim(path, f"an array of shape {shape}", math.prod(shape), n_bytes)
    words = re.findall(rb"[A-Za-z]\w*", start[32 + length :])
    return Variable(
        words[0].decode() if words else "", frozenset(map(bytes.decode, words)), n_bytes
    )


def _hdf5_variables(path: Path) -> list[Variable]:
    import h5py

    found: list[Variable] = []
    with h5py.File(path, "r", locking=False) as file:
        sizes: list[int] = []
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        for name in (name for name in file if not name.startswith("#")):
            item = file[name]
            if isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) and item.size:
                item = file[item[(0,) * item.ndim]]
            fields = frozenset(item) if isinstance(item, h5py.Group) else frozenset()
            # Cells keep their content elsewhere in the file, so only the total is known.
            found.append(Variable(name, fields, 0 if found else sum(sizes)))
    return found


def load(path: Path, names: list[str] | None = None) -> dict[str, Any]:
    """Return variables by name. A struct array comes as a dict of lists."""
    from pymatreader import read_mat

    if not (found := variables(path)):
        raise InputError(f"{path} is not a MATLAB file of version 5 to 7.3, or is empty.")
    check_fits(path, 3.0 * sum(variable.n_bytes for variable in found))
    with warnings.catch_warnings(action="ignore"):
        return dict(read_mat(str(path), variable_names=names, ignore_fields=["previous"]))


def elements(value: Any) -> list[Any]:
    """Return a cell array or vector as a list; MATLAB's readers unwrap those of length one."""
    if isinstance(value, list | tuple):
        return list(value)
    return list(value) if isinstance(value, np.ndarray) and value.ndim else [value]


def scalar(value: Any) -> Any:
    """Return a cell's one value, or NaN if it has none or several."""
    if isinstance(value, str):
        return value
    flat: Any = [] if isinstance(value, dict) else np.asarray(value, dtype=object).ravel()
    return flat[0] if len(flat) == 1 and flat[0] is not None else np.nan


def records(value: Any, key: str) -> list[dict[str, Any]]:
    """Return a struct array, or a cell array of structs, as dicts. ``key`` is a scalar field."""
    if not isinstance(value, dict):
        return [item for item in elements(value) if isinstance(item, dict)]
    if key not in value:
        return []
    if not isinstance(value[key], list) and np.ndim(value[key]) == 0:
        return [value]
    columns = {name: elements(column) for name, column in value.items()}
    count = len(columns[key])
    return [{k: v[row] for k, v in columns.items() if len(v) == count} for row in range(count)]
