"""The ways that files and people spell units."""

import re

UNITS = ("V", "mV", "uV", "nV", "T", "pT", "fT")

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
# The micro sign and Greek mu, then the same in UTF-8 or Shift JIS read as Latin-1.
_MICRO = re.compile("\u00c2\u00b5|\u00ce\u00bc|\x83\u00ca|[\u00b5\u03bc\u039c]")
_WORDS = {
    "micro": "u",
    "milli": "m",
    "nano": "n",
    "pico": "p",
    "femto": "f",
    "volts": "v",
    "volt": "v",
    "tesla": "t",
}


def parse_unit(text: str) -> tuple[str, float] | None:
    """Return ``("V", 1e-6)`` for any spelling of microvolts, and so on; ``None`` if unknown."""
    spelled = re.sub(r"[\s\x00_]", "", _MICRO.sub("u", text)).lower()
    for word, letter in _WORDS.items():
        spelled = spelled.replace(word, letter)
    if spelled[-1:] in ("v", "t") and spelled[:-1] in _PREFIXES:
        return spelled[-1].upper(), _PREFIXES[spelled[:-1]]
    return None
