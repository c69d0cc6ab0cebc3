"""When an event answers to a name that a user typed."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def spelling(value: Any) -> str:
    """Return a name or number in a form that ignores case, spaces and ``1`` against ``1.0``."""
    text = "".join(str(value).split()).casefold()
    return text.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d+", text) else text


def aliases(event: str) -> set[str]:
    """An event answers to its name, its parts between slashes, and its BrainVision code."""
    code = re.fullmatch(r"stimulus/s(\d+)", spelling(event))
    return {spelling(event), *map(spelling, event.split("/")), *(code.groups() if code else ())}


def named(events: Iterable[str], names: Iterable[Any]) -> NDArray[np.bool_]:
    """Mark the events that answer to one of the names."""
    wanted = {spelling(name) for name in names}
    return np.array([not wanted.isdisjoint(aliases(event)) for event in events], dtype=bool)
