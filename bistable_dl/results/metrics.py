"""What a fit logs as it goes. A file carries it from any process to the loggers."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

Row = dict[str, float]
"""``step``, and the values logged at it."""


@dataclass(frozen=True)
class MetricsFile:
    """One fold's metrics, a line of JSON for each call. It is ``FitContext.metrics``."""

    path: Path

    def __call__(self, values: Mapping[str, float], step: int) -> None:
        """Append the finite numbers among ``values``. A full disk loses them, and no more."""
        if row := finite(values):
            line = json.dumps({**row, "step": int(step)}) + "\n"
            with suppress(OSError):
                if not self.path.parent.is_dir():
                    self.path.parent.mkdir(parents=True, exist_ok=True)
                with self.path.open("a", encoding="utf-8") as file:
                    file.write(line)

    def read(self, offset: int = 0) -> tuple[list[Row], int]:
        """Return the rows from a byte offset on, and the offset of the next one."""
        try:
            with self.path.open("rb") as file:
                file.seek(offset)
                *lines, unfinished = file.read().split(b"\n")
                end = file.tell() - len(unfinished)
        except OSError:
            return [], offset
        rows = []
        for line in lines:
            with suppress(ValueError):  # cut short by a kill or a full disk
                rows.append(json.loads(line))
        return rows, end


def finite(values: Mapping[str, object]) -> Row:
    """Return the values that are single finite numbers."""
    row = {}
    for name, value in values.items():
        with suppress(TypeError, ValueError, RuntimeError):
            if math.isfinite(number := float(value)):  # type: ignore[arg-type]
                row[str(name)] = number
    return row
