"""Compiles the kernel once, and keeps it on disk wherever numba finds a folder it may write to."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.registry import cpu_target

from bistable_dl._cache.hashing import source_digest
from bistable_dl._jit.simd import OPTIONS

_LOCK = threading.Lock()


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Return ``function`` compiled for arguments like these. It runs without the GIL."""
    signature = tuple(numba.typeof(argument) for argument in arguments)
    with _LOCK:
        return _compile(function, signature)


@functools.cache
def _compile(function: FunctionType, signature: tuple[Any, ...]) -> Callable[..., Any]:
    renamed = FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ = f"{function.__name__}_{_fingerprint(function, signature)}"
    try:
        dispatcher = numba.njit(renamed, cache=True, nogil=True, **OPTIONS)
    except RuntimeError:  # No folder is writable.
        dispatcher = numba.njit(renamed, nogil=True, **OPTIONS)
    try:
        dispatcher.compile(signature)
    except Exception:
        # With a signature in hand only saving failed, as on a full disk. Without, the cached
        # file is damaged; an error in the kernel itself is raised again below.
        if not dispatcher.signatures:
            with contextlib.suppress(OSError):
                dispatcher.recompile()
                dispatcher.compile(signature)
        if not dispatcher.signatures:
            dispatcher = numba.njit(signature, nogil=True, **OPTIONS)(renamed)
    entry: Callable[..., Any] = dispatcher.overloads[signature].entry_point
    return entry


def _fingerprint(function: FunctionType, signature: tuple[Any, ...]) -> str:
    """Name the cache entry after all that shapes the machine code.

    Numba itself watches one source file only, and numbers a function's entries as it meets them,
    so two kinds of cluster node that compile at once could each load the other's code. A
    kernel may call whatever is in its own folder, and in this one.
    """
    machine = cpu_target.target_context.codegen().magic_tuple()
    shared = source_digest("_jit/**/*.py", "optim/options.py")
    content = hashlib.sha256(repr((numba.__version__, machine, signature, shared)).encode())
    for path in sorted(Path(function.__code__.co_filename).parent.rglob("*.py")):
        content.update(path.read_bytes())
    return content.hexdigest()[:16]
