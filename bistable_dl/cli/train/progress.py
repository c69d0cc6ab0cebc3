"""The bars of a running configuration."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.progress import ProgressColumn, Task
from rich.text import Text

from bistable_dl.cli.console import progress_display
from bistable_dl.evaluation.runner import StageProgress

_STAGES = {"recordings": "Preparing recordings", "fit": "This fit"}
_SHOWN = {"train_loss": "loss", "val_loss": "validation"}


def latest_losses(folder: Path, since: float = 0.0) -> str:
    """Return the last losses that any fold has noted, in whichever process it is fitted."""
    with suppress(OSError, ValueError):
        file = max(folder.glob("*.jsonl"), key=os.path.getmtime)
        if file.stat().st_mtime < since:
            return ""
        with file.open("rb") as stream:
            start = stream.seek(max(0, file.stat().st_size - 16384))
            lines = stream.read().split(b"\n")[bool(start) : -1]
        for row in map(json.loads, reversed(lines)):
            if row.get("train_loss") is not None:
                shown = {word: row.get(key) for key, word in _SHOWN.items()}
                return "  ".join(f"{word} {x:.3f}" for word, x in shown.items() if x is not None)
    return ""


class _Loss(ProgressColumn):
    max_refresh = 0.5

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder, self.since = folder, time.time()

    def render(self, task: Task) -> Text:
        return Text(latest_losses(self.folder, self.since) if task.fields["has_loss"] else "")


@contextmanager
def stage_bars(label: str = "", metrics: Path | None = None) -> Iterator[StageProgress]:
    """Show a bar for each stage as it begins, with the loss from the folder ``metrics``."""
    with progress_display(*([_Loss(metrics)] if metrics else [])) as display:
        tasks = {}
        latest: dict[str, int] = {}

        def report(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                title = f"{_STAGES.get(stage, stage.capitalize())} {label * (stage == 'folds')}"
                tasks[stage] = display.add_task(
                    title.strip(), total=total, has_loss=stage == "folds"
                )
            elif done < latest[stage]:
                display.reset(tasks[stage])
            latest[stage] = done
            display.update(tasks[stage], completed=done, total=total)

        yield report
