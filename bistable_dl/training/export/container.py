"""The container of a saved decoder: one safetensors file, versioned and checksummed.

Its metadata holds ``format``, ``version``, ``header`` (JSON) and ``sha256``. Every later release
must open these files: whatever changes their meaning takes a new version, beside this one.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from bistable_dl import __version__
from bistable_dl._cache.atomic import atomic_path
from bistable_dl.errors import InputError

FORMAT = "bistable-dl decoder"
FORMAT_VERSION = 1

Arrays = dict[str, NDArray[Any]]


def _checksum(header: str, arrays: Mapping[str, NDArray[Any]]) -> str:
    """Digest the header, then each array's name, type, shape and little-endian bytes."""
    digest = hashlib.sha256(header.encode())
    for name in sorted(arrays):
        array = arrays[name]
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def write_file(path: Path, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write the file atomically."""
    text = json.dumps(header)
    packed = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    metadata = {
        "format": FORMAT,
        "version": str(FORMAT_VERSION),
        "header": text,
        "sha256": _checksum(text, packed),
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(packed, metadata))


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy it again, or export the decoder anew.")


def read_file(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays, once they are known to be whole."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. `bistable-dl train export=FILE` saves a decoder.")
    with path.open("rb") as stream:
        # After the header's length, a safetensors file goes on with JSON.
        if stream.read(9)[8:] != b"{":
            raise _foreign(path)
    try:
        with safetensors.safe_open(path, framework="np") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise damaged(path, f"it is cut short or garbled ({error})") from error
    text = metadata.get("header", "")
    if metadata.get("sha256") != _checksum(text, arrays):
        raise damaged(path, "its content does not match its checksum")
    try:
        return json.loads(text), arrays
    except ValueError as error:
        raise damaged(path, "its header is not JSON") from error


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not a saved decoder, or its start is damaged. "
        "`bistable-dl train export=FILE` writes one."
    )


def _check_format(path: Path, metadata: Mapping[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise _foreign(path)
    version = metadata.get("version", "")
    if not version.isdecimal() or int(version) < 1:
        raise damaged(path, f"its format version is {version!r}")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that "
            f"bistable-dl {__version__} reads. Upgrade bistable-dl."
        )
