"""What a table's columns mean, going by their names."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.io.units import parse_unit

# For each role, groups of names from the most telling to the least.
TIME = (
    ("onset",),
    ("onsettime", "stimulusonset", "stimonset", "time", "times", "timestamp", "timestamps"),
    ("latency", "seconds", "t"),
    ("sample", "samples"),
)
LABEL = (
    ("trialtype",),
    ("event", "eventtype", "eventname", "label", "class", "percept", "report", "description"),
    ("marker", "trigger", "code", "eventcode", "triggercode", "value", "type"),
    ("response", "answer", "key", "button", "choice"),
)
CODE = (("trigger", "triggercode", "eventcode", "code", "marker"),)
MARKER = (
    ("marker", "markers", "trigger", "triggers", "event", "events", "stim", "status", "sti014"),
    ("eventid", "label", "class", "annotation"),
)
SUBJECT = (("subject", "subjectid", "sub", "participant", "participantid", "observer"),)
SESSION = (("session", "ses"),)
RUN = (("run",),)
BLOCK = (("block", "blocknumber"),)
DURATION = (("duration",),)
REACTION_TIME = (("reactiontime", "responsetime", "rt"),)
TRIAL = (("trial", "trialnumber", "condition", "contrast", "stimulus"),)
ANSWER = LABEL[-1:]
ONLY_IN_LOGS = (
    ("onset", "trialtype", "percept", "report"),
    *ANSWER,
    *DURATION,
    *REACTION_TIME,
    *TRIAL,
)

_ROLES = (TIME, LABEL, MARKER, SUBJECT, SESSION, RUN, BLOCK, DURATION, REACTION_TIME, TRIAL)
_KNOWN = {name for role in _ROLES for group in role for name in group}
TIME_SPELLINGS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs", "microseconds"), "us"),
    **dict.fromkeys(("sample", "samples"), "samples"),
}
_WITH_UNIT = re.compile(r"(.+?)(?:[\s_]*[(\[]\s*(?:in[\s_])?([^()\[\]]+?)\s*[)\]]|[\s_/]+(\w+))")


def split_unit(name: str) -> tuple[str, str | None]:
    """Split ``Cz (uV)`` or ``time_ms`` into the name and its unit."""
    if match := _WITH_UNIT.fullmatch(name):
        unit = match[2] or match[3]
        if unit.lower() in TIME_SPELLINGS or (parse_unit(unit) and (match[2] or len(unit) > 1)):
            return match[1], unit
    return name, None


def _key(name: Any) -> str:
    return re.sub(r"[\s_.-]", "", str(name).lower())


def is_known_column(name: str) -> bool:
    return _key(split_unit(name)[0]) in _KNOWN


def time_unit_of(name: str) -> str | None:
    """Return the unit of time that a column's name states."""
    return TIME_SPELLINGS.get((split_unit(name)[1] or name).lower())


def columns_like(columns: Iterable[str], role: Sequence[Sequence[str]]) -> list[str]:
    """Return the columns in the first of a role's groups of names that has any."""
    keys = {column: _key(split_unit(str(column))[0]) for column in columns}
    found = ([column for column in keys if keys[column] in group] for group in role)
    return next(filter(None, found), [])


def choose_column(
    columns: Iterable[str], given: Any, role: Sequence[Sequence[str]], key: str, where: Any
) -> str | None:
    """Return the column that a setting names or, without one, the only one that fits a role."""
    columns = list(columns)
    if given is None:
        found = columns_like(columns, role)
        # Of onset and onset_sample, the second only restates the first.
        found = [name for name in found if time_unit_of(name) != "samples"] or found
        if len(found) > 1:
            raise InputError(f"{where} has the columns {listing(found)}. Choose one with {key}.")
        return found[0] if found else None
    found = [column for column in columns if _key(column) == _key(given)]
    if found := found or columns_like(columns, [[_key(given)]]):
        return found[0]
    raise InputError(
        f"{key}={given!r} is not a column of {where}.{suggestion(given, columns)} "
        f"Its columns are: {listing(columns, 40)}."
    )
