"""The process that talks to W&B. Requests and replies are lines of JSON on stdin and stdout.

It imports nothing of this package, and serves one run after another.
"""

import json
import os
import signal
import sys
from pathlib import Path
from typing import Any


class Sender:
    """Its public methods are the requests."""

    def __init__(self) -> None:
        import wandb

        self.wandb: Any = wandb
        self.run: Any = None
        self.mode = wandb.setup().settings.mode

    def connect(self) -> dict[str, Any]:
        if self.mode not in ("offline", "disabled"):
            self.mode = "online" if self.wandb.login(prompt=False, verify=False) else "offline"
        return {"mode": self.mode}

    def verify(self) -> dict[str, Any]:
        _ = self.wandb.Api().viewer  # a second login would return without asking the server
        return {"url": self.wandb.setup().settings.base_url}

    def open(self, init: dict[str, Any], must_resume: bool, timeout: float) -> dict[str, Any]:
        self.abandon()
        settings = self.wandb.Settings(
            console="off",
            init_timeout=timeout / 2,
            # This process does not do the training, so its load and its command say nothing.
            x_disable_stats=True,
            x_disable_meta=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
            disable_code=True,
        )
        online = self.mode == "online"
        resume = ("must" if must_resume else "allow") if online else None
        if resume == "must":  # tags given here would replace those that its owner added
            init = init | {"tags": None}
        try:
            self.run = run = self.wandb.init(
                **init, mode=self.mode, resume=resume, settings=settings
            )
        except self.wandb.Error as error:
            absent = isinstance(error, self.wandb.errors.UsageError)
            if resume == "must" and (absent or "deleted" in str(error)):
                return {"gone": True}
            raise
        run.define_metric("curves/*", step_metric="curves/step")
        run.define_metric("fold_*", step_metric="step", summary="none")
        run.define_metric("step", hidden=True, summary="none")
        return {
            "id": run.id,
            "folder": Path(run.dir).parent.name,
            "url": run.url if online else None,
            "offsets": run.summary.get("_offsets") if run.resumed else None,
        }

    def log(self, rows: list[dict[str, Any]], offsets: str) -> None:
        for row in rows:
            self.run.log(row)
        # Kept with the run, so that whoever continues it knows what the server really has.
        self.run.summary["_offsets"] = offsets

    def finish(
        self,
        exit_code: int,
        summary: dict[str, Any],
        last_row: dict[str, Any],
        tables: dict[str, Any],
        tags: dict[str, bool],
        weights: dict[str, Any] | None,
    ) -> dict[str, Any]:
        wandb, run = self.wandb, self.run
        shown = {name: wandb.Table(**table) for name, table in tables.items()}
        if confusion := shown.get("confusion_matrix"):
            shown["confusion_matrix"] = wandb.plot_table(
                "wandb/confusion_matrix/v1",
                confusion,
                fields={name: name for name in confusion.columns},
                string_fields={"title": "Confusion matrix"},
            )
        if shown or last_row:
            run.log(shown | last_row)
        # A continued run has its earlier summary and tags, and those that its owner added.
        for name in set(run.summary.keys()) & {k for k, v in summary.items() if v is None}:
            del run.summary[name]
        run.summary.update({name: value for name, value in summary.items() if value is not None})
        wanted = [tag for tag in dict.fromkeys([*(run.tags or ()), *tags]) if tags.get(tag, True)]
        if wanted != list(run.tags or ()):
            run.tags = wanted
        if weights:
            artifact = wandb.Artifact(weights["name"], type="model", metadata=weights["metadata"])
            artifact.add_dir(weights["folder"], skip_cache=True)
            run.log_artifact(artifact)
        log = Path(run.settings.log_internal)
        self.run = None
        run.finish(exit_code=exit_code)
        wandb.teardown(exit_code)  # only then is the run's file whole on disk
        return {"refused": _refusal(log) if self.mode == "online" else None}

    def abandon(self) -> None:
        if self.run is not None:
            run, self.run = self.run, None
            run.finish(exit_code=1)


def _refusal(log: Path) -> str | None:
    """``finish`` returns normally when the server has refused the data. Only its log tells."""
    for line in log.read_text(errors="replace").splitlines() if log.is_file() else ():
        if "fatal error" in line or "failed to log artifact" in line:
            try:
                return str(json.loads(line)["msg"]).rpartition("failed to upload: ")[2]
            except (ValueError, KeyError):
                return line
    return None


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    sender = None
    for line in sys.stdin:
        name, arguments = json.loads(line)
        try:
            sender = sender or Sender()
            reply = getattr(sender, name)(**arguments) or {}
        except Exception as error:
            first = (str(error).strip().splitlines() or [""])[0]
            reply = {"error": f"{type(error).__name__}: {first[:300]}"}
        print(json.dumps(reply), file=replies, flush=True)
    if hasattr(signal, "alarm"):
        signal.alarm(30)  # the parent has gone, and a silent server must not keep an orphan
    if sender:
        sender.abandon()


if __name__ == "__main__":
    serve()
