"""From the text in a table's cells to numbers, flags and names."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", "n/a", "na", "n.a.", "nan", "null", "#n/a", "<na>"})
# In a column of words these are answers. Among numbers they stand for nothing.
NO_NUMBER = frozenset({"none", "-", "--", "\u2013", "\u2014", ".", "?"})

# Invisible marks go; the minus sign and full-width forms become their ASCII twins.
_PLAIN: dict[int, int | None] = {
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x00\x1a")),
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    0x2212: ord("-"),
}
_WRAPPED = re.compile(r"""\[\s*(?:'([^']*)'|"([^"]*)"|([^\s\[\]]*))\s*\]|="(.*)"|'([-+]?\d[^']*)""")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_POINT = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}")
_COMMA = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


def clean(cell: str) -> str:
    """Trim a cell, and unwrap what PsychoPy (``[0.5]``) and spreadsheets (``="01"``) add."""
    if not cell.isascii() or not cell.isprintable():
        cell = unicodedata.normalize("NFC", cell.translate(_PLAIN))
    text = " ".join(cell.split())
    if text[:1] in "[='" and (wrapped := _WRAPPED.fullmatch(text)):
        return wrapped[wrapped.lastindex or 0].strip()
    return text


def column_name(text: Any) -> str:
    """Return a column's name in lower case, with underscores for spaces."""
    return "_".join(str(text).lower().split())


def as_number(text: str, decimal: str) -> float | None:
    """Read a number written with a decimal ``point`` or ``comma``; ``None`` if it is not one."""
    if not (_POINT if decimal == "point" else _COMMA).fullmatch(text):
        return None
    return float(re.sub("[, ']" if decimal == "point" else "[. ']", "", text).replace(",", "."))


def is_number(text: str) -> bool:
    return bool(_POINT.fullmatch(text) or _COMMA.fullmatch(text) or _CLOCK.fullmatch(text))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves: ``0,5`` does, and ``1,234`` does not."""
    marks = set()
    for text in texts:
        if "." in text or "," in text:
            point, comma = _POINT.fullmatch(text), _COMMA.fullmatch(text)
            if bool(point) != bool(comma):
                marks.add("point" if point else "comma")
    return marks


def as_seconds(text: str) -> float | None:
    """Read ``1:02:03.5``, or a date and time whose order of day and month is certain."""
    if clock := _CLOCK.fullmatch(text):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    text = re.sub(r"^(\d{4})[/.](\d\d)[/.](\d\d)", r"\1-\2-\3", text)
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def as_text(value: Any) -> str:
    """Return an event's name or code as text: ``1.0`` is ``1``, and a missing value is empty."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if float(value).is_integer() else value)
    return "" if value is None or value is pd.NA else str(value).strip()
