"""What every logger is: settings, which open a session for each configuration."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from bistable_dl._cache.hashing import digest, hashed, plain
from bistable_dl.results.comparison.entry import Entry, mark_columns
from bistable_dl.results.metrics import Row, finite
from bistable_dl.results.run import Run, read_fold
from bistable_dl.results.scores import METRICS
from bistable_dl.results.store import Store

METRIC = "validation/score"


@dataclass(frozen=True, kw_only=True)
class Occasion:
    """A configuration's place in its command.

    ``label`` is its swept overrides, and ``configurations`` how many the command has.
    """

    out: Path
    group: str | None = None
    label: str = ""
    configurations: int = 1

    @property
    def shares_folds(self) -> bool:
        """Whether other jobs of the command fit the configuration's other folds."""
        return "protocol.fold=" in self.label


class Feed:
    """The metrics of a results folder that have not been taken yet.

    ``offsets`` says how far each fold's file has been taken. Empty it to begin again.
    """

    def __init__(self, path: Path) -> None:
        self.store = Store(path)
        self.offsets: dict[str, int] = {}

    def take(self) -> dict[int, list[Row]]:
        """Return each fold's new rows."""
        ended, live = self._folds("folds"), self._folds("metrics")
        taken = {}
        for fold in sorted(live | ended):
            file, offset = self.store.metrics(fold), self.offsets.get(str(fold), 0)
            if fold in live:
                rows, self.offsets[str(fold)] = file.read(offset)
            elif str(fold) not in self.offsets:
                # It was fitted without a logger, or by a decoder that logs nothing as it goes.
                result = read_fold(self.store.path / "folds" / f"{fold:05d}.json")
                history = enumerate(result.history if result else ())
                rows = [finite({"step": step, **row}) for step, row in history]
                self.offsets[str(fold)] = 0
            else:
                continue
            if rows:
                taken[fold] = rows
        return taken

    def _folds(self, folder: str) -> set[int]:
        names = (file.stem for file in (self.store.path / folder).glob("[0-9]*.json*"))
        return {int(name) for name in names if name.isdecimal()}


class Session(ABC):
    """One logger's work on one configuration.

    ``warnings`` collects what the user must know. Unless ``delivered`` stays true, the next
    command logs the run again.
    """

    def __init__(self, run: Run) -> None:
        self.feed = Feed(run.path)
        self.warnings: list[str] = []
        self.delivered = True

    @abstractmethod
    def update(self) -> None:
        """Pass on what the folds have logged since the last call."""

    def finish(self, run: Run, exit_code: int) -> None:
        """Pass on the rest and the outcome."""
        self.update()


@dataclass(frozen=True, kw_only=True)
class Logger(ABC):
    """The settings of a logger. Fields are the ``logger.`` keys."""

    title: ClassVar[str]

    @abstractmethod
    def open(self, run: Run, occasion: Occasion) -> Session:
        """Begin logging a run, which may have no fold yet. This is called in another thread."""

    def check(self) -> None:  # noqa: B027
        """Import what the sessions need, or raise ``InputError``."""

    def key(self) -> str:
        """Name the destination. A finished run is logged to each one once."""
        return digest([type(self).__name__, hashed(self)])[:10]

    @property
    def patience(self) -> float:
        """Seconds that a command waits for a session to finish."""
        return 120.0


def outcome(run: Run, exit_code: int) -> dict[str, Any]:
    """Return a run's scores and state. ``None`` stands for what it does not have."""
    entry, record = Entry(run.name, (run,)), run.record
    values: dict[str, Any] = {
        **{f"test/{metric}": entry.subjects[metric].mean() for metric in METRICS},
        "test/accuracy_low": entry.score[1],
        "test/accuracy_high": entry.score[2],
        "test/chance_threshold": entry.threshold,
        "p_value": entry.verdict.p_value,
        "above_chance": entry.verdict.above_chance,
        "statistical_test": entry.verdict.test or None,
        "verdict": entry.verdict.sentence,
        # Part of the folds would mislead a sweep's optimiser.
        METRIC: record["validation_score"] if run.complete else None,
        "fit_seconds": entry.fit_seconds,
        "folds_done": record["folds_done"],
        "n_folds": record["n_folds"],
        "device": ", ".join(record.get("devices", ())) or None,
        **mark_columns(entry.marks),
        "warnings": " ".join(run.warnings) or None,
        "error": record["failures"][0]["error"] if record["failures"] else None,
        "exit_code": exit_code,
        "results": str(run.path),
    }
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in plain(values).items()
    }


def by_step(taken: dict[int, list[Row]]) -> dict[int, Row]:
    """Put all folds' values at one step in one row, under names such as ``fold_0/val_loss``."""
    merged: dict[int, Row] = {}
    for fold, rows in taken.items():
        for row in rows:
            values = {f"fold_{fold}/{name}": x for name, x in row.items() if name != "step"}
            merged.setdefault(int(row["step"]), {}).update(values)
    return dict(sorted(merged.items()))
