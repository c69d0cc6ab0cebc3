"""The monitor's log: a CSV file that holds only whole rows, however the process ends."""

from __future__ import annotations

import csv
import dataclasses
import io
import math
import os
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from bistable_dl._cache.csvfile import escape
from bistable_dl.errors import InputError
from bistable_dl.online.entry import Entry

_FIELDS = [field.name for field in dataclasses.fields(Entry) if field.name != "probabilities"]


class Log:
    """Each row goes to the disk in one write before ``write`` returns. No file is overwritten."""

    def __init__(self, path: Path, classes: Sequence[str] = (), simulated: bool = False) -> None:
        self.path, self._classes, self._simulated = path, classes, simulated
        self._has_events = False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("xb", buffering=0)
        except OSError as error:
            raise InputError(
                f"The log {path} cannot be started: {error.strerror}. Give --log the path of a "
                "new file."
            ) from error
        self._append([*_FIELDS, *(f"p_{name}" for name in classes), "simulated", "written"])

    def write(self, entry: Entry) -> None:
        self._has_events |= entry.kind != "stream"
        cells = [getattr(entry, name) for name in _FIELDS]
        cells += [entry.probabilities.get(name) for name in self._classes]
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._append([*cells, self._simulated, now])

    def _append(self, cells: Iterable[Any]) -> None:
        line = io.StringIO()
        csv.writer(line).writerow(
            "" if isinstance(cell, float) and math.isnan(cell) else escape(cell) for cell in cells
        )
        data, whole = memoryview(line.getvalue().encode(errors="replace")), self._file.tell()
        try:
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            # A full disk takes part of a row, which would make the table unreadable.
            self._file.truncate(whole)
            self._file.seek(whole)
            raise OSError(
                error.errno, f"The log cannot grow: {error.strerror}", self.path
            ) from None

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        # A session that was refused before any marker must not block the corrected command.
        if isinstance(error, InputError) and not self._has_events:
            self.path.unlink(missing_ok=True)
