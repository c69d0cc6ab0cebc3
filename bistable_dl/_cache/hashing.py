"""Digests and seeds that are the same in every process and on every machine."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any


def plain(value: Any) -> Any:
    """Turn dataclasses, paths, tuples and NumPy values into what JSON and YAML can hold."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    return plain(value.tolist()) if hasattr(value, "tolist") else value


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def digest(value: Any) -> str:
    """Return a hex digest of plain data. Key order is ignored, and ``3`` equals ``3.0``."""
    text = json.dumps(_canonical(plain(value)), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def derive_seed(*parts: int | str) -> int:
    """Return a 31-bit seed that depends on all the parts, such as ``(seed, fold)``."""
    return int(digest(parts)[:8], 16) >> 1


def source_digest(*patterns: str) -> str:
    """Digest this package's files that match glob patterns, for caches of what they compute.

    A pattern that matches nothing is an error, so that moving a file cannot uncover it silently.
    """
    package, content = Path(__file__).parents[1], hashlib.sha256()
    for pattern in patterns:
        if not (files := sorted(package.glob(pattern))):
            raise FileNotFoundError(f"No source file matches {package / pattern}.")
        for file in files:
            content.update(file.read_bytes())
    return content.hexdigest()
