"""Any logger of Lightning's, or of the user's own, as ``logger=FILE.py:Name``."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bistable_dl._code import Code
from bistable_dl.errors import InputError
from bistable_dl.results.comparison import naming
from bistable_dl.results.metrics import finite
from bistable_dl.results.run import Run
from bistable_dl.results.tracking.base import Logger, Occasion, Session, by_step, outcome

_METHODS = ("log_hyperparams", "log_metrics")


@dataclass(frozen=True, kw_only=True)
class LightningLogger(Logger):
    """``logger=FILE.py:Name``: any Lightning logger. One instance serves a configuration.

    Parameters
    ----------
    code
        The logger's class, or a function that returns a logger.
    options
        Its arguments. ``save_dir`` and ``name`` are filled in if it takes them.
    """

    code: Code
    options: Mapping[str, Any] | None = None

    title = "the Lightning logger"

    def check(self) -> None:
        if not isinstance(self.options, Mapping | None):
            raise InputError(f"logger.options={self.options!r} must map arguments to values.")
        if inspect.isclass(made := self.code.load()):
            _check_methods(made)
        self.code.arguments(dict(self.options or {}), {"save_dir": "", "name": ""})

    def open(self, run: Run, occasion: Occasion) -> Session:
        place = {"save_dir": str(occasion.out / "logs"), "name": run.name}
        logger = self.code.call(dict(self.options or {}), **place)
        _check_methods(type(logger))
        with self.code.blamed():
            logger.log_hyperparams({**naming.flatten(run.config), "seed": run.record["seed"]})
        return _LightningSession(run, self.code, logger)


def _check_methods(kind: type) -> None:
    if missing := [name for name in _METHODS if not hasattr(kind, name)]:
        raise InputError(
            f"logger= names {kind.__name__}, which has no {missing[0]}. Subclass "
            "pytorch_lightning.loggers.Logger, or choose wandb, csv, tensorboard or none."
        )


class _LightningSession(Session):
    def __init__(self, run: Run, code: Code, logger: Any) -> None:
        super().__init__(run)
        self.code, self.logger = code, logger

    def _call(self, method: str, *arguments: Any) -> None:
        if hasattr(self.logger, method):
            with self.code.blamed():
                getattr(self.logger, method)(*arguments)

    def update(self) -> None:
        for step, values in (rows := by_step(self.feed.take())).items():
            self._call("log_metrics", values, step)
        if rows:
            self._call("save")

    def finish(self, run: Run, exit_code: int) -> None:
        self.update()
        if run.complete:
            self._call("log_metrics", finite(outcome(run, exit_code)), 0)
        self._call("finalize", "failed" if exit_code else "success")
