"""When an event answers to a name that a user typed."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

UNNAMED = "n/a"

_RESPONSE = re.compile(r"(resp|response|responses|button|key|keypress|press|answer)")
_PORT = re.compile(r"[a-z_]{2,}\d+|.*(trig|status|marker|port|stream|stim|cue|button|resp|key).*")


def spelling(value: Any) -> str:
    """Return a name or number in a form that ignores case, spaces and ``1`` against ``1.0``."""
    text = "".join(str(value).split()).casefold()
    return text.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d+", text) else text


def aliases(event: str) -> set[str]:
    """An event answers to its name, its parts between slashes, and its BrainVision code."""
    code = re.fullmatch(r"stimulus/s(\d+)", spelling(event))
    return {spelling(event), *map(spelling, event.split("/")), *(code.groups() if code else ())}


def meant(events: Iterable[str], name: Any) -> set[str]:
    """Return the events called exactly ``name`` or, if there is none, those that answer to it."""
    wanted, events = spelling(name), set(events)
    exact = {event for event in events if spelling(event) == wanted}
    return exact or {event for event in events if wanted in aliases(event)}


def named(events: Iterable[str], names: Iterable[Any]) -> NDArray[np.bool_]:
    """Mark the events that are meant by any of the names."""
    events = list(events)
    present = set(events)
    chosen = {event for name in set(map(str, names)) for event in meant(present, name)}
    return np.array([event in chosen for event in events], dtype=bool)


def origin(event: str) -> str:
    """Return the port of a code such as ``UPPT002/1``, or ``response``; for a mere tag, nothing."""
    *tags, last = map(spelling, event.split("/"))
    if any(map(_RESPONSE.fullmatch, tags)):
        return "response"
    return tags[0] if len(tags) == 1 and last.isdecimal() and _PORT.fullmatch(tags[0]) else ""
