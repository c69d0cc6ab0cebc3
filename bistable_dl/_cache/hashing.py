"""Digests and seeds that are the same in every process and on every machine."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any


def plain(value: Any) -> Any:
    """Turn dataclasses, paths, tuples and NumPy values into what JSON and YAML can hold."""
    if hasattr(type(value), "__plain__"):
        return value.__plain__()
    if isinstance(value, type):
        return f"{value.__module__}:{value.__qualname__}"
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    return plain(value.tolist()) if hasattr(value, "tolist") else value


def added(default: Any = None, *, factory: Callable[[], Any] | None = None) -> Any:
    """Declare a dataclass field that an earlier release lacked.

    At its default it stays out of ``hashed``, so that finished results keep their folders.
    """
    marks = {"unhashed_at": factory or (lambda: default)}
    if factory is not None:
        return dataclasses.field(default_factory=factory, metadata=marks)
    return dataclasses.field(default=default, metadata=marks)


def unhashed(default: Any = None) -> Any:
    """Declare a dataclass field that changes no result, and so is never in ``hashed``."""
    return dataclasses.field(default=default, metadata={"unhashed": True})


def hashed(settings: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that identify a result, as plain values.

    A value that has an ``identity()`` of its own stands as that.
    """
    found = {}
    for field in dataclasses.fields(settings):
        if field.metadata.get("unhashed"):
            continue
        value, default = _identity(getattr(settings, field.name)), field.metadata.get("unhashed_at")
        if default is None or value != _identity(default()):
            found[field.name] = value
    return found


def _identity(value: Any) -> Any:
    if isinstance(value, type):
        return plain(value)
    if hasattr(value, "identity"):
        return plain(value.identity())
    if dataclasses.is_dataclass(value):
        return hashed(value)
    if isinstance(value, Mapping):
        return {str(key): _identity(item) for key, item in value.items()}
    return list(map(_identity, value)) if isinstance(value, list | tuple) else plain(value)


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
