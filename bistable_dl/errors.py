"""The one exception for a user's mistake, and the checks that raise it."""

import difflib
import importlib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A file or setting cannot be used.

    The message names the file or key, what was found and what would be accepted. The command
    line prints it without a traceback and exits with status 2.
    """


def listing(values: Iterable[object], most: int = 20) -> str:
    """Join values for a message, cutting a long list short."""
    names = [str(value) for value in values]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "none"


def suggestion(value: object, choices: Iterable[object]) -> str:
    """Return `` Did you mean 'x'?`` for the nearest choice, or an empty string."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(value).lower(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def check_choice(key: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among the choices."""
    allowed = list(choices)
    if value not in allowed:
        shown = listing("null" if choice is None else choice for choice in allowed)
        raise InputError(
            f"{key}={value!r} is not known.{suggestion(value, allowed)} Choose from: {shown}."
        )


def check_number(
    key: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    integer: bool = False,
    optional: bool = False,
) -> None:
    """Refuse a value that is not a finite number within the bounds (or ``None`` if optional)."""
    if value is None and optional:
        return
    if (
        isinstance(value, Integral if integer else Real)
        and not isinstance(value, bool)
        and math.isfinite(number := float(value))
        and (at_least is None or number >= at_least)
        and (above is None or number > above)
        and (at_most is None or number <= at_most)
        and (below is None or number < below)
    ):
        return
    bounds = {"at least": at_least, "above": above, "at most": at_most, "below": below}
    limits = " and ".join(f"{word} {x:g}" for word, x in bounds.items() if x is not None)
    wanted = ("a whole number" if integer else "a number") + (f", {limits}" if limits else "")
    raise InputError(f"{key}={value!r} must be {wanted}{', or null' if optional else ''}.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which did not import ({error}). "
            f'From the bistable-dl checkout, run: pip install ".[{extra}]"'
        ) from error
