"""Reading a user's files once for a whole command."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from bistable_dl._code.blame import CodeError
from bistable_dl._code.snapshot import File, Snapshot, snapshot_file, snapshot_module
from bistable_dl.errors import suggestion

_pins: ContextVar[dict[str, Any] | None] = ContextVar("pins", default=None)
_made: ContextVar[dict[str, Any] | None] = ContextVar("made", default=None)


@contextmanager
def pinned(pins: dict[str, Any] | None = None) -> Iterator[dict[str, Any]]:
    """Read each named file once, however often ``Code.of`` is asked for it.

    Yields what has been read, as plain values. Given those, another process reads no file.
    """
    pins = {} if pins is None else pins
    made = _made.get() if pins is _pins.get() else {}
    tokens = _pins.set(pins), _made.set(made)
    try:
        yield pins
    finally:
        _pins.reset(tokens[0])
        _made.reset(tokens[1])


def made_so_far() -> dict[str, Any]:
    """Return the ``Code`` of each name that has been asked for inside ``pinned``."""
    return {} if (made := _made.get()) is None else made


def snapshot_of(place: str) -> Snapshot | None:
    """Return the text of a file or a local module; ``None`` for a library."""
    pins = _pins.get()
    if pins is not None and place in pins:
        files = {name: File(*file) for name, file in pins[place]["files"].items()}
        return Snapshot(pins[place]["entry"], files)
    path = Path(place).expanduser()
    if place.endswith(".py") and not path.is_file():
        hint = suggestion(path.name, (other.name for other in path.parent.glob("*.py")))
        raise CodeError(f"There is no file {place} (seen from {Path.cwd()}).{hint}")
    found = snapshot_file(path) if place.endswith(".py") else snapshot_module(place)
    if pins is not None and found is not None:
        texts = {name: list(file) for name, file in found.files.items()}
        pins[place] = {"entry": found.entry, "files": texts}
    return found
