"""Search spaces: which config keys may vary, and over what."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bistable_dl.errors import InputError, check_choice, check_number, listing

_GROUPS = ("model", "optimizer", "scheduler", "loss", "augment")


@dataclass(frozen=True, kw_only=True)
class Dimension:
    """One key's values: ``choices``, or the range from ``low`` to ``high``."""

    key: str
    choices: tuple[Any, ...] = ()
    low: float = 0.0
    high: float = 0.0
    log: bool = False
    integer: bool = False

    def grid(self, points: int) -> list[Any]:
        """Return the choices, or ``points`` evenly spaced values of the range."""
        if self.choices:
            return list(self.choices)
        values = (np.geomspace if self.log else np.linspace)(self.low, self.high, points)
        return list(dict.fromkeys(round(v) if self.integer else float(f"{v:.6g}") for v in values))


def _dimension(key: str, entry: Any) -> Dimension:
    where = f"search.space.{key}"
    if not isinstance(entry, Mapping):
        entry = {"choices": entry}
    if "choices" in entry:
        if len(entry) > 1 or not isinstance(entry["choices"], list | tuple) or not entry["choices"]:
            raise InputError(f"{where} must be a list of values, or have low and high.")
        return Dimension(key=key, choices=tuple(entry["choices"]))
    for name in entry:
        check_choice(f"{where} field", name, ("low", "high", "log", "integer"))
    whole = bool(entry.get("integer"))
    floor = 0 if entry.get("log") else None
    check_number(f"{where}.low", entry.get("low"), above=floor, integer=whole)
    check_number(f"{where}.high", entry.get("high"), above=entry["low"], integer=whole)
    return Dimension(key=key, **entry)


def dimensions(space: Mapping[str, Any], prefix: str = "") -> Iterator[Dimension]:
    """Read a space. Keys may be nested (``model: {hidden: ...}``) or dotted; null drops one."""
    for name, entry in space.items():
        key = f"{prefix}{name}"
        if isinstance(entry, Mapping) and not {"choices", "low", "high"} & set(entry):
            yield from dimensions(entry, f"{key}.")
        elif entry is not None:
            if key.split(".")[0] not in _GROUPS:
                raise InputError(
                    f"search.space.{key}: only keys of {listing(_GROUPS)} can be searched. "
                    "Sweep other keys with -m."
                )
            yield _dimension(key, entry)
