"""Numbers and users' text, made fit for pages, LaTeX and figures."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

MISSING = "\N{EN DASH}"

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's \\ or a rule, a bare [ or * would be read as that command's argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    MISSING: "--",
    "±": r"$\pm$",
    "\N{MINUS SIGN}": "$-$",
    "\N{NO-BREAK SPACE}": "~",
}


def printable(text: object) -> str:
    """Replace control characters, which XML forbids and terminals obey, with spaces."""
    return _UNPRINTABLE.sub(" ", str(text))


def latex(text: object) -> str:
    """Return LaTeX source that prints ``text`` as it is."""
    return "".join(_LATEX.get(character, character) for character in printable(text))


def shortened(text: object, most: int = 48) -> str:
    """Cut the middle out of a long name, since a sweep's names differ at their ends."""
    whole = printable(text)
    return whole if len(whole) <= most else f"{whole[: most // 2 - 1]}…{whole[-(most // 2) :]}"


def file_stem(text: str) -> str:
    """Return a name that is safe in any file system and in ``\\includegraphics``."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:80]


def setting(value: Any) -> str:
    """Write a config value as it would be typed on the command line."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{setting(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(setting, value)) + "]"
    return str(value)


def number(value: float, pattern: str = ".2f") -> str:
    """Format a number with a true minus sign, or a dash where it is undefined."""
    if not math.isfinite(value):
        return MISSING
    return format(value, re.sub(r"^\+?", r"\g<0>z", pattern)).replace("-", "\N{MINUS SIGN}")


def percent(share: float, signed: bool = False) -> str:
    """Format a share as a percentage, without the unit."""
    return number(100 * share, "+.1f" if signed else ".1f")


def interval(low: float, high: float, signed: bool = False) -> str:
    return f"{percent(low, signed)} to {percent(high, signed)}" if math.isfinite(low) else MISSING


def p_text(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, ".3f")


def seconds(value: float) -> str:
    return number(value, ".2f" if value < 10 else ".0f")


def rounded_count(count: int | None) -> str:
    """Format a count in three figures at most: 842, 2.55k, 1.2M."""
    if count is None:
        return MISSING
    rounded = float(f"{count:.3g}")
    size, unit = next(
        step for step in ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1, "")) if max(rounded, 1) >= step[0]
    )
    return f"{rounded / size:g}{unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def spoken(items: Iterable[object]) -> str:
    """Join items as a sentence would: ``a, b and c``."""
    names = [str(item) for item in items]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def metric_name(metric: str) -> str:
    return {"roc_auc": "ROC AUC", "f1": "F1"}.get(metric, metric.replace("_", " "))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
