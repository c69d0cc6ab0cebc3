"""Running as one trial of ``wandb agent``."""

import ast
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bistable_dl.cli.train.job import Job


def from_agent(arguments: Sequence[str]) -> list[str]:
    """Rewrite an agent's ``key=value``, whose values are printed by Python, in Hydra's grammar."""
    if not os.environ.get("WANDB_SWEEP_ID"):
        return list(arguments)
    rewritten: list[str] = []
    for argument in arguments:
        key, _, text = argument.partition("=")
        value: Any = text
        with suppress(ValueError, SyntaxError, TypeError):
            value = ast.literal_eval(text)
        if value is None or isinstance(value, list | dict):
            rewritten += _overrides(key, value)
        else:
            rewritten.append(argument)
    return rewritten


def _overrides(key: str, value: Any) -> Iterator[str]:
    # W&B nests parameters by group. Below a group's key, a mapping is one value.
    if isinstance(value, dict) and "." not in key:
        for name, inner in value.items():
            yield from _overrides(key if name == "id" else f"{key}.{name}", inner)
    else:
        yield f"{key}={value if isinstance(value, str) else _written(value)}"


def _written(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{name}:{_written(x)}" for name, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_written, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def conclude_trial(jobs: Sequence["Job"]) -> None:
    """Give the agent one score for a trial of several configurations."""
    first = jobs[0]
    if not os.environ.get("WANDB_SWEEP_ID") or first.configurations == 1:
        return
    from bistable_dl.cli.config.objects import build_loggers, folder
    from bistable_dl.results.run import open_run
    from bistable_dl.results.tracking.wandb_logger.session import WandB, log_trial

    try:
        paths = dict.fromkeys(job.folder for job in jobs if job.folder)
        runs = [open_run(path) for path in paths if (path / "run.json").is_file()]
        failed = any(job.failures for job in jobs)
        for logger in build_loggers(first.config):
            if isinstance(logger, WandB):
                log_trial(logger, runs, folder(first.config, "out").absolute(), int(failed))
    except Exception as error:
        first.messages.append(f"The results are stored, but the agent's W&B run failed: {error}")
