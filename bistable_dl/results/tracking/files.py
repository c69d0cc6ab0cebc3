"""The loggers that write into the results folder. Neither imports torch."""

from __future__ import annotations

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.csvfile import write_csv
from bistable_dl.errors import require
from bistable_dl.results.metrics import Row, finite
from bistable_dl.results.run import Run
from bistable_dl.results.tracking.base import Logger, Occasion, Session, outcome


@dataclass(frozen=True, kw_only=True)
class CSV(Logger):
    """``logger=csv``: ``metrics.csv`` in the results folder, with a row per fold and step."""

    title = "the CSV logger"

    def open(self, run: Run, occasion: Occasion) -> Session:
        return _CSVSession(run)


class _CSVSession(Session):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.file = run.path / "metrics.csv"
        self.rows: dict[tuple[int, int], Row] = {}

    def update(self) -> None:
        taken = self.feed.take()
        for fold, rows in taken.items():
            for row in rows:  # a resumed fit repeats the steps since its checkpoint
                step = int(row["step"])
                self.rows.setdefault((fold, step), {}).update(row, fold=fold, step=step)
        if taken or not self.file.exists():
            table = pd.DataFrame([self.rows[key] for key in sorted(self.rows)])
            write_csv(table.reindex(columns=[*dict.fromkeys(["fold", "step", *table])]), self.file)


@dataclass(frozen=True, kw_only=True)
class TensorBoard(Logger):
    """``logger=tensorboard``: events in the results folder's ``tensorboard/``, a run per fold."""

    title = "the TensorBoard logger"

    def check(self) -> None:
        for module in ("compat.proto.event_pb2", "summary.writer.record_writer"):
            require(f"tensorboard.{module}", "tensorboard", "logger=tensorboard")

    def open(self, run: Run, occasion: Occasion) -> Session:
        return _TensorBoardSession(run)


class _TensorBoardSession(Session):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.folder = run.path / "tensorboard"
        # A file for each session, since one that a kill cut short cannot be continued.
        self.name = f"events.out.tfevents.{time.time():.6f}.bistable-dl"
        with suppress(OSError, ValueError):
            self.feed.offsets = json.loads((self.folder / ".offsets").read_bytes())

    def update(self) -> None:
        if taken := self.feed.take():
            for fold, rows in taken.items():
                self._write(f"fold_{fold}", rows)
            write_text(self.folder / ".offsets", json.dumps(self.feed.offsets))

    def finish(self, run: Run, exit_code: int) -> None:
        self.update()
        if run.complete:
            self._write("summary", [{**finite(outcome(run, exit_code)), "step": 0}])

    def _write(self, name: str, rows: Iterable[Row]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        (self.folder / name).mkdir(parents=True, exist_ok=True)
        with (self.folder / name / self.name).open("ab") as file:
            writer = RecordWriter(file)
            if not file.tell():
                first = Event(wall_time=time.time(), file_version="brain.Event:2")
                writer.write(first.SerializeToString())
            for row in rows:
                event = Event(wall_time=time.time(), step=int(row["step"]))
                for tag in row.keys() - {"step"}:
                    event.summary.value.add(tag=tag, simple_value=row[tag])
                writer.write(event.SerializeToString())
