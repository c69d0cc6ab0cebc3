"""Errors in a user's code, told by the user's own lines."""

import linecache
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import CodeType, FrameType

from bistable_dl._code.libraries import is_own_module
from bistable_dl.errors import InputError

PREFIX = "own_code_"
"""Starts the name of the package that a snapshot is imported as."""


class CodeError(InputError):
    """A mistake in a user's own code. The message holds the lines that led to it."""


class CodeNotGivenError(CodeError):
    """Something saved needs a user's class or function, whose name is the argument."""

    def __str__(self) -> str:
        return f"It needs {self.args[0]}, and a saved file never runs code unasked."


def _line(frame: FrameType, number: int) -> str:
    name = frame.f_globals.get("__name__", "")
    if name.startswith(PREFIX) and "__loader__" in frame.f_globals:  # the file may have changed
        lines = frame.f_globals["__loader__"].get_source(name).split("\n")
        return str("".join(lines[number - 1 : number]))
    return linecache.getline(frame.f_code.co_filename, number)


def place(code: CodeType, number: int) -> str:
    """Return a line of a traceback, with the path as it is from the current folder."""
    path = Path(code.co_filename)
    shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    return f'  File "{shown}", line {number}, in {code.co_name}'


def _own_lines(error: BaseException) -> list[str]:
    lines = []
    for frame, number in traceback.walk_tb(error.__traceback__):
        name, path = frame.f_globals.get("__name__"), Path(frame.f_code.co_filename)
        generated = path.name == "<string>" and frame.f_code.co_name == "__init__"
        if name and not generated and (name.startswith(PREFIX) or is_own_module(name)):
            text = _line(frame, number).strip()
            lines.append(f"{place(frame.f_code, number)}\n    {text}".rstrip())
    return lines


def explain(error: BaseException) -> str:
    """Return an error's message, and below it the user's lines in its traceback, if any."""
    if isinstance(error, InputError):
        return str(error)
    text = re.sub(rf"{PREFIX}[0-9a-f]+\.", "", f"{type(error).__name__}: {error}")
    return "\n".join([text, *_own_lines(error)[-8:]])


@contextmanager
def blaming(what: str, always: bool = False) -> Iterator[None]:
    """Turn an error that passed through a user's code into a ``CodeError`` about ``what``.

    With ``always``, any other error is too. A lack of memory or disk space is nobody's mistake.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        lacking = "out of memory" in str(error) or "No space left" in str(error)
        # The first line is the caller's `with`, which is a user's in a script.
        inner = error.__traceback__ and error.__traceback__.tb_next
        error.__traceback__ = inner and inner.tb_next
        if lacking or not (always or _own_lines(error)):
            raise
        raise CodeError(f"{what}: {explain(error)}") from error
