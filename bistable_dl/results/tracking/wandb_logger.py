"""Mirroring a results folder to Weights & Biases."""

from __future__ import annotations

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.leaderboards import Entry, mark_columns, run_marks
from bistable_dl.results.curves import fold_curves, mean_curve
from bistable_dl.results.run import Run
from bistable_dl.results.scores import METRICS

METRIC = "validation/score"
_SENDER = Path(__file__).with_name("wandb_sender.py")
_MOST_ROWS = 10_000

# Once the server has failed, the rest of a sweep does not wait for it again.
_unreachable: list[str] = []


class _SendError(RuntimeError):
    pass


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    cells = frame.astype(object).where(frame.notna(), None)
    return {"columns": list(frame.columns), "data": plain(cells.to_numpy())}


def _summary(run: Run, entry: Entry, exit_code: int) -> dict[str, Any]:
    summary: dict[str, Any] = {
        **{f"test/{metric}": entry.subjects[metric].mean() for metric in METRICS},
        "test/accuracy_low": entry.score[1],
        "test/accuracy_high": entry.score[2],
        "test/chance_threshold": entry.threshold,
        "fit_seconds": entry.fit_seconds,
        "folds_done": run.record["folds_done"],
        "n_folds": run.record["n_folds"],
        **mark_columns(entry.marks),
        "exit_code": exit_code,
        "results": str(run.path),
    }
    if failures := run.record["failures"]:
        summary["error"] = failures[0]["error"]
    return {k: v for k, v in plain(summary).items() if not isinstance(v, float) or math.isfinite(v)}


def _content(run: Run, exit_code: int) -> dict[str, Any]:
    entry = Entry(run.name, (run,))
    curves = fold_curves(run)
    confusion = entry.confusion.stack().reset_index()
    confusion.columns = ["Actual", "Predicted", "nPredictions"]
    tables = {"subjects": _table(entry.subjects.reset_index())}
    if len(curves):
        tables["fold_curves"] = _table(curves.iloc[:: math.ceil(len(curves) / _MOST_ROWS)])
    # History can only be appended to, and part of the folds would mislead a sweep's optimiser,
    # so the mean curves and the metric wait until every fold is there.
    history = mean_curve(curves).add_prefix("curves/").to_dict("records") if run.complete else []
    score = run.record["validation_score"] if run.complete else None
    return {
        "history": [{k: v for k, v in row.items() if math.isfinite(v)} for row in history],
        "tables": tables,
        "confusion": _table(confusion),
        "metric": {} if score is None else {METRIC: score},
        "summary": _summary(run, entry, exit_code),
        "exit_code": exit_code,
    }


def _config(run: Run) -> dict[str, Any]:
    settings = naming.flatten(run.config)
    if os.environ.get("WANDB_SWEEP_ID"):
        # An agent locks its own keys, such as ``model`` and ``optimizer.lr``, in dotted form.
        return {**settings, "seed": run.record["seed"]}
    nested: dict[str, Any] = {"seed": run.record["seed"]}
    for key, value in settings.items():
        group, _, name = key.partition(".")
        nested.setdefault(group, {})[name] = value
    return nested


def _name(run: Run, label: str) -> str:
    record = run.record
    said = ("model=", "data=", "protocol=", "seed=", "protocol.fold=")
    words = [word for word in label.split() if not word.startswith(said)]
    data = f"{record['data']} (simulated)" if run.simulated else record["data"]
    parts = [record["model"], *words, "on", data, record["protocol"], f"seed={record['seed']}"]
    return " ".join(parts)[:117] + " #" + record["setup_digest"][:6]


@dataclass(frozen=True, kw_only=True)
class WandB:
    """Settings of the W&B mirror. Fields are the ``logger.`` keys."""

    project: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: list[str] | None = None
    mode: str = "auto"
    timeout: float = 120

    def __post_init__(self) -> None:
        check_choice("logger.mode", self.mode, ("auto", "offline"))
        check_number("logger.timeout", self.timeout, above=0)
        if not isinstance(self.tags, list | tuple | None):
            raise InputError(f"logger.tags={self.tags!r} must be a list, such as [pilot,eeg].")
        project = str(self.project or "")
        if len(project) > 128 or set(project) & set("/\\#?%:"):
            raise InputError(
                f"logger.project={self.project!r} must have at most 128 characters, and none of "
                "/ \\ # ? % :. Give a team as logger.entity."
            )

    def log(
        self, run: Run, out: Path, group: str | None = None, exit_code: int = 0, label: str = ""
    ) -> str | None:
        """Send a run, and return a warning if that failed. ``label`` is its swept overrides.

        Logging a configuration again continues the same W&B run.
        """
        try:
            return self._log(run, Path(out).absolute(), group, exit_code, label)
        except Exception as error:
            return f"The results are stored, but W&B failed: {error}"

    def _log(
        self, run: Run, out: Path, group: str | None, exit_code: int, label: str
    ) -> str | None:
        note = run.path / "wandb.json"
        earlier: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            earlier = json.loads(note.read_bytes())
        identifier = earlier.get("id") or uuid.uuid4().hex[:12]
        message = {"init": self._init(run, out, identifier, group, label), "timeout": self.timeout}
        message |= _content(run, exit_code)
        warning = None
        try:
            sent = _send(message, out, offline=self.mode == "offline" or bool(_unreachable))
        except _SendError as error:
            if not (reply := error.args[1]).get("online"):
                raise RuntimeError(error.args[0]) from error
            _unreachable.append(error.args[0])
            message["init"] = self._init(run, out, reply.get("id", identifier), group, label)
            sent = _send(message, out, offline=True)
            warning = (
                f"W&B could not be reached ({error.args[0]}), so runs are kept offline. "
                f"Send them later: wandb sync {out / 'wandb'}/offline-run-*"
            )
        write_text(note, json.dumps(sent) + "\n")
        if sent["id"] == earlier.get("id") and not sent["online"]:
            _drop_superseded(out / "wandb", sent["id"], keep=sent["folder"])
        return warning

    def _init(
        self, run: Run, out: Path, identifier: str, group: str | None, label: str
    ) -> dict[str, Any]:
        tags = [run.record[part] for part in ("model", "data", "protocol")]
        arguments = {
            "dir": str(out),
            "name": _name(run, label),
            "group": self.group or os.environ.get("WANDB_RUN_GROUP") or group,
            "job_type": "train",
            "tags": [str(tag)[:64] for tag in [*tags, *run_marks([run]), *(self.tags or [])]],
            "config": _config(run),
        }
        if sweep := os.environ.get("WANDB_SWEEP_ID"):  # the agent has chosen project and id
            return arguments | {"group": arguments["group"] or f"sweep-{sweep}"}
        project = self.project or os.environ.get("WANDB_PROJECT") or "bistable-dl"
        return arguments | {"id": identifier, "project": str(project), "entity": self.entity}


def _send(message: dict[str, Any], out: Path, offline: bool) -> dict[str, Any]:
    """Run the sender, which cannot prompt, hang or take this process down with it."""
    folder = out / "wandb"
    folder.mkdir(parents=True, exist_ok=True)
    # Tables are staged as artifacts, which must still be there when an offline run is synced.
    defaults = {"WANDB_DATA_DIR": str(folder / "data"), "WANDB_CACHE_DIR": str(folder / "cache")}
    environment = defaults | dict(os.environ)
    environment |= {"WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    environment.pop("WANDB_SERVICE", None)
    if offline and environment.get("WANDB_MODE") != "disabled":
        environment["WANDB_MODE"] = "offline"
    with tempfile.TemporaryDirectory(prefix="bistable-wandb-") as scratch:
        request, reply, errors = (Path(scratch, name) for name in ("request", "reply", "errors"))
        request.write_text(json.dumps(message, default=str), encoding="utf-8")
        reply.write_text("{}")
        with errors.open("wb") as log:
            try:
                status = subprocess.run(
                    [sys.executable, "-P", str(_SENDER), str(request), str(reply)],
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    timeout=message["timeout"],
                ).returncode
            except subprocess.TimeoutExpired:
                status = None
        answer: dict[str, Any] = json.loads(reply.read_text())
        if status == 0:
            return answer
        lines = errors.read_text(errors="replace").strip().splitlines() or [f"status {status}"]
    cause = f"no answer in {message['timeout']:g} s" if status is None else lines[-1][:300]
    raise _SendError(cause, answer)


def _drop_superseded(folder: Path, identifier: str, keep: str) -> None:
    """Remove this run's earlier offline copies, so that syncing sends the latest alone."""
    for copy in folder.glob("offline-run-*"):
        if copy.name != keep and (copy / f"run-{identifier}.wandb").is_file():
            shutil.rmtree(copy, ignore_errors=True)
