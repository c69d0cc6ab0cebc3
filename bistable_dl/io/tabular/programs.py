"""What stimulus programs' logs leave unsaid, and the two that are not laid out as one table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bistable_dl.io.tabular.layout import Layout, Row
from bistable_dl.io.tabular.values import clean


@dataclass(frozen=True)
class Program:
    """Regular expressions for a log's columns, in lower case with underscores for spaces.

    Any column that matches ``sign`` identifies the program. ``onsets`` are times, which like its
    reaction times count ``ticks`` a second. Rows that fill a ``trials`` column are trials.
    """

    name: str
    sign: str
    onsets: str
    ticks: float
    trials: str | None = None


PROGRAMS = (
    Program("PsychoPy", r"psychopyversion|.+\.(thisn|started)", r".+\.started", 1, r".+\.thisn"),
    Program("E-Prime", r".+\.onsettime|experimentname|randomseed", r".+\.onsettime", 1e3),
    Program("Presentation", r"ttime", r"time", 1e4),
)


def program_of(columns: Iterable[str]) -> Program | None:
    columns = list(columns)
    return next((p for p in PROGRAMS if any(re.fullmatch(p.sign, c) for c in columns)), None)


def is_special(first_line: str) -> bool:
    return first_line.lstrip().startswith(("Scenario -", "*** Header Start"))


def special_rows(lines: Sequence[str]) -> tuple[Layout, list[Row]]:
    """Return the log of Presentation or E-Prime as one table."""
    names, rows = (_presentation if "Scenario -" in lines[0] else _eprime)(lines)
    return Layout(names, 1, len(names), "\t"), rows


def _presentation(lines: Sequence[str]) -> tuple[list[str], list[Row]]:
    """Take the table of events, and not the summary of stimuli that follows it."""
    names: list[str] = []
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        cells = [clean(cell) for cell in line.split("\t")]
        if "Event Type" in cells:
            if names:
                break
            names = [
                f"{n} {cells[:i].count(n) + 1}" if n and n in cells[:i] else n
                for i, n in enumerate(cells)
            ]
        elif names and sum(map(bool, cells)) > 2:
            row = dict(zip(names, cells, strict=False))
            # Buttons are numbered from 1, as stimuli often are.
            if row.get("Event Type") == "Response" and row.get("Code"):
                cells[names.index("Code")] = f"response/{row['Code']}"
            rows.append((number, cells))
        elif rows and any(cells):
            break
    return names, rows


def _eprime(lines: Sequence[str]) -> tuple[list[str], list[Row]]:
    """Make a row of each frame of the commonest level, with the fields of those around it.

    A frame is written when it ends, so a block's follows those of its trials.
    """
    frames: list[tuple[int, int, dict[str, str]]] = []
    header: dict[str, str] = {}
    level, fields = 0, header
    for number, line in enumerate(map(clean, lines), 1):
        name, colon, value = (part.strip() for part in line.partition(":"))
        if line.startswith("*** LogFrame Start"):
            frames.append((number, level, fields := {}))
        elif name == "Level" and value.isdecimal() and len(value) < 4:
            level = int(value)
        elif colon and name and name != "LevelName":
            fields[name] = value
    counts = Counter(level for _, level, _ in frames)
    trials = max(counts, key=lambda level: (counts[level], level), default=0)
    around: dict[int, dict[str, str]] = {}
    rows = []
    for number, level, fields in reversed(frames):
        around = {at: own for at, own in around.items() if at < level} | {level: fields}
        if level == trials:
            rows.append(
                (number, header | {k: v for own in around.values() for k, v in own.items()})
            )
    names = list({name.lower(): name for _, row in rows for name in row}.values())
    return names, [(number, [row.get(name, "") for name in names]) for number, row in rows[::-1]]
