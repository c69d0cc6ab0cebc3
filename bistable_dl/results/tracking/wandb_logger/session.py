"""Mirroring a results folder to Weights & Biases."""

from __future__ import annotations

import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.hashing import added, digest, hashed
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.results.comparison.entry import INCOMPLETE, run_marks
from bistable_dl.results.run import Run
from bistable_dl.results.tracking.base import METRIC, Logger, Occasion, Session, outcome
from bistable_dl.results.tracking.wandb_logger import content
from bistable_dl.results.tracking.wandb_logger.process import SenderProcess, SendError, sender

_AGENT_VARIABLES = ("WANDB_SWEEP_ID", "WANDB_SWEEP_PARAM_PATH", "WANDB_RUN_ID")

# Once the server has failed, the rest of a sweep does not wait for it again.
_unreachable: list[str] = []


@dataclass(frozen=True, kw_only=True)
class WandB(Logger):
    """Settings of the W&B logger. Fields are the ``logger.`` keys.

    Parameters
    ----------
    project
        The project. ``None`` is ``$WANDB_PROJECT``, or else ``bistable-dl``.
    entity
        The user or team. ``None`` is your default.
    group
        The runs' group. ``None`` gives each sweep its own.
    tags
        Added to the tags of the model, data and protocol.
    mode
        ``auto`` is online if you are logged in. ``offline`` keeps the runs under ``out``.
    timeout
        Seconds to wait for the server before keeping the runs offline.
    weights
        Whether to log the folds' kept weights as an artifact.
    """

    project: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: list[str] | None = None
    mode: str = "auto"
    timeout: float = 120
    weights: bool = added(False)

    title = "W&B"

    def __post_init__(self) -> None:
        check_choice("logger.mode", self.mode, ("auto", "offline"))
        check_number("logger.timeout", self.timeout, above=0)
        check_choice("logger.weights", self.weights, (True, False))
        if not isinstance(self.tags, list | tuple | None):
            raise InputError(f"logger.tags={self.tags!r} must be a list, such as [pilot,eeg].")
        project = str(self.project or "")
        if len(project) > 128 or set(project) & set("/\\#?%:"):
            raise InputError(
                f"logger.project={self.project!r} must have at most 128 characters, and none of "
                "/ \\ # ? % :. Give a team as logger.entity."
            )

    def key(self) -> str:
        return digest(hashed(self))[:10]  # without the class, as in the marks of version 0.1

    @property
    def patience(self) -> float:
        return 3 * self.timeout + 600  # each request has its own limit, which comes first

    def open(self, run: Run, occasion: Occasion) -> Session:
        return _WandBSession(self, run, occasion)

    def log(
        self, run: Run, out: Path, group: str | None = None, exit_code: int = 0, label: str = ""
    ) -> str | None:
        """Send a stored run. Logging a configuration again continues the same W&B run.

        Parameters
        ----------
        run
            The results.
        out
            The folder in whose ``wandb/`` the client keeps its files.
        group
            The run's group, unless the settings name one.
        exit_code
            Anything but 0 marks the run as failed.
        label
            The overrides that set the run apart in its sweep, for its name.

        Returns
        -------
        str or None
            A warning if the run did not arrive.
        """
        try:
            session = self.open(run, Occasion(out=Path(out).absolute(), group=group, label=label))
            session.finish(run, exit_code)
        except Exception as error:
            return f"The results are stored, but W&B failed: {error}"
        return " ".join(session.warnings) or None


def log_trial(settings: WandB, runs: Sequence[Run], out: Path, exit_code: int) -> None:
    """Give an agent's run the means of its configurations, which have runs of their own."""
    outcomes = [outcome(run, exit_code) for run in runs]
    summary: dict[str, Any] = {"configurations": len(runs), "exit_code": exit_code}
    for key in (METRIC, "test/accuracy", "test/balanced_accuracy"):
        values = [each[key] for each in outcomes]
        summary[key] = fmean(values) if values and None not in values and not exit_code else None
    process = sender(out, settings.mode == "offline" or bool(_unreachable))
    if process.mode == "disabled":
        process.set_aside()
        return
    init = {"dir": str(out), "group": _trial_group(), "job_type": "trial"}
    process.ask("open", settings.timeout, init=init, must_resume=False, timeout=settings.timeout)
    reply = process.ask(
        "finish",
        settings.timeout,
        exit_code=exit_code,
        summary=summary,
        last_row={} if summary[METRIC] is None else {METRIC: summary[METRIC]},
        tables={},
        tags=dict.fromkeys(run_marks(runs), True),
        weights=None,
    )
    process.set_aside()
    if reply["refused"]:
        raise SendError(reply["refused"])


def _trial_group() -> str:
    return f"sweep-{os.environ['WANDB_SWEEP_ID']}-{os.environ.get('WANDB_RUN_ID')}"


class _WandBSession(Session):
    """Online it continues the configuration's run. Offline it writes a whole new copy of it."""

    def __init__(self, settings: WandB, run: Run, occasion: Occasion) -> None:
        super().__init__(run)
        self.settings, self.run, self.occasion = settings, run, occasion
        self.note = run.path / "wandb.json"
        self.earlier: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            self.earlier = json.loads(self.note.read_bytes())
        self.under_agent = bool(os.environ.get("WANDB_SWEEP_ID"))
        self.is_trial = self.under_agent and occasion.configurations == 1
        self.offline = settings.mode == "offline" or bool(_unreachable)
        self.delivered = not _unreachable
        self.process: SenderProcess | None = None
        self.place: dict[str, Any] = {}
        self.superseded: str | None = None

    def update(self) -> None:
        self._attempt(self._send_rows, ending=False)

    def finish(self, run: Run, exit_code: int) -> None:
        self.run = run
        self._attempt(lambda: self._finish(exit_code), ending=run.complete or bool(exit_code))
        if self.process is not None:
            self.process.set_aside()

    def _attempt(self, action: Callable[[], None], ending: bool) -> None:
        """Do something with the run open. If the server fails, begin again offline."""
        while True:
            if self.process is None:
                without = () if self.is_trial else _AGENT_VARIABLES
                self.process = sender(self.occasion.out, self.offline, without)
            if self.process.mode == "disabled":
                self.delivered = False
                return
            # Each job of a shared configuration would write the whole copy over again.
            if not (self.place or ending or self.process.online) and self.occasion.shares_folds:
                return
            try:
                self.place = self.place or self._open()
                action()
                return
            except SendError as error:
                if not self.process.online:
                    raise
                _unreachable.append(str(error))
                self._fall_back(f"W&B could not be reached ({error}), so runs are kept offline.")
            except _RefusedError as error:
                self.process.set_aside()
                self._fall_back(f"W&B refused a run's data ({error}), so it is kept offline.")
            except Exception:
                self.process.end()
                raise

    def _fall_back(self, cause: str) -> None:
        self.warnings.append(
            f"{cause} Repeat the command later, or: "
            f"wandb sync {self.occasion.out / 'wandb'}/offline-run-*"
        )
        self.earlier = self.place or self.earlier
        self.process, self.place, self.offline, self.delivered = None, {}, True, False

    def _ask(self, request: str, **arguments: Any) -> dict[str, Any]:
        assert self.process is not None
        return self.process.ask(request, self.settings.timeout, **arguments)

    def _open(self) -> dict[str, Any]:
        assert self.process is not None
        known, timeout = self.earlier.get("id"), self.settings.timeout
        # An agent's run belongs to its sweep, and its group to its trial.
        trial = os.environ.get("WANDB_RUN_ID") if self.under_agent else None
        if self.earlier.get("trial") != trial:
            known = None
        must = bool(known) and not self.is_trial
        reply = self._ask("open", init=self._init(known), must_resume=must, timeout=timeout)
        if reply.get("gone"):  # deleted, which bars its id for good, or never synced
            reply = self._ask("open", init=self._init(None), must_resume=False, timeout=timeout)
        self.feed.offsets = json.loads(reply.pop("offsets") or "{}")
        place = reply | {"online": self.process.online, "trial": trial}
        write_text(self.note, json.dumps(place) + "\n")
        self.superseded = known
        return place

    def _init(self, identifier: str | None) -> dict[str, Any]:
        run, settings, group = self.run, self.settings, self.occasion.group
        if self.under_agent:
            group = f"sweep-{os.environ['WANDB_SWEEP_ID']}" if self.is_trial else _trial_group()
        arguments = {
            "dir": str(self.occasion.out),
            "name": content.name(run, self.occasion.label),
            "group": settings.group or os.environ.get("WANDB_RUN_GROUP") or group,
            "job_type": "train",
            "tags": [tag for tag, on in self._tags().items() if on and tag != INCOMPLETE],
            "config": content.config(run, dotted=self.is_trial),
        }
        if self.is_trial:  # the agent has chosen project and id
            return arguments
        project = settings.project or os.environ.get("WANDB_PROJECT") or "bistable-dl"
        place = {"project": str(project), "entity": settings.entity}
        return arguments | place | {"id": identifier or uuid.uuid4().hex[:12]}

    def _tags(self) -> dict[str, bool]:
        parts = [self.run.record[part] for part in ("model", "data", "protocol")]
        tags = [*parts, *run_marks([self.run]), *(self.settings.tags or [])]
        return {str(tag)[:64]: True for tag in tags} | {INCOMPLETE: not self.run.complete}

    def _send_rows(self, more: Sequence[dict[str, float]] = ()) -> None:
        if rows := [*content.live_rows(self.feed.take()), *more]:
            self._ask("log", rows=rows, offsets=json.dumps(self.feed.offsets))

    def _finish(self, exit_code: int) -> None:
        run = self.run
        curves = [] if self.feed.offsets.get("curves") else content.mean_rows(run)
        self.feed.offsets["curves"] = self.feed.offsets.get("curves") or len(curves)
        self._send_rows(curves)
        summary = outcome(run, exit_code)
        passing = self.occasion.shares_folds and not run.complete and not exit_code
        reply = self._ask(
            "finish",
            exit_code=exit_code,
            summary=summary,
            last_row={} if summary[METRIC] is None else {METRIC: summary[METRIC]},
            tables={} if passing else content.tables(run),
            tags=self._tags(),
            weights=self._weights(),
        )
        if reply["refused"]:
            raise _RefusedError(reply["refused"])
        # Syncing then sends the latest copy alone.
        for copy in (self.occasion.out / "wandb").glob(f"offline-run-*-{self.superseded}*"):
            if copy.name != self.place["folder"]:
                shutil.rmtree(copy, ignore_errors=True)

    def _weights(self) -> dict[str, Any] | None:
        if not (self.settings.weights and self.run.complete):
            return None
        folder = self.feed.store.weights(0).parent.absolute()
        if not any(folder.glob("[0-9]*")):
            self.warnings.append("logger.weights=true, but none were kept. Add keep_weights=true.")
            self.delivered = False
            return None
        record = {key: self.run.record[key] for key in ("model", "data", "protocol", "seed")}
        name = re.sub(r"[^A-Za-z0-9_.-]", "_", self.run.name)[-120:]
        return {"name": name, "folder": str(folder), "metadata": record}


class _RefusedError(RuntimeError):
    pass
