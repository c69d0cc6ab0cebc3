"""The process that talks to W&B: ``python wandb_sender.py REQUEST REPLY``, both JSON files.

It imports nothing of this package, so it starts in about a second.
"""

import json
import sys
from pathlib import Path
from typing import Any


def _answer(reply: Path, **values: Any) -> None:
    temporary = reply.with_suffix(".new")
    temporary.write_text(json.dumps(values))
    temporary.replace(reply)


def send(message: dict[str, Any], reply: Path) -> None:
    import wandb

    mode = wandb.setup().settings.mode
    if mode not in ("offline", "disabled"):
        mode = "online" if wandb.login(prompt=False, verify=False) else "offline"
    online = mode == "online"
    _answer(reply, online=online)
    settings = wandb.Settings(
        console="off",
        init_timeout=message["timeout"] / 2,
        # This process did not do the training, so its load and its command say nothing.
        x_disable_stats=True,
        x_disable_meta=True,
        x_disable_machine_info=True,
        x_save_requirements=False,
        disable_code=True,
    )
    resume = "allow" if online and "id" in message["init"] else None
    run = wandb.init(**message["init"], mode=mode, resume=resume, settings=settings)
    _answer(reply, online=online, id=run.id)
    run.define_metric("curves/*", step_metric="curves/step")
    for row in message["history"]:
        run.log(row)
    confusion = wandb.plot_table(
        "wandb/confusion_matrix/v1",
        wandb.Table(**message["confusion"]),
        fields={name: name for name in message["confusion"]["columns"]},
        string_fields={"title": "Confusion matrix"},
    )
    tables = {name: wandb.Table(**table) for name, table in message["tables"].items()}
    run.log({**tables, "confusion_matrix": confusion, **message["metric"]})
    run.summary.update(message["summary"] | message["metric"])
    place = {"id": run.id, "folder": Path(run.dir).parent.name, "url": run.url if online else None}
    run.finish(exit_code=message["exit_code"])
    _answer(reply, online=online, **place)


if __name__ == "__main__":
    send(json.loads(Path(sys.argv[1]).read_bytes()), Path(sys.argv[2]))
