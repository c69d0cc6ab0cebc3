"""Carrying a results folder's metrics to the loggers while its folds are fitted."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.locks import Lock
from bistable_dl.errors import InputError
from bistable_dl.results.run import Run, open_run
from bistable_dl.results.store import Store
from bistable_dl.results.tracking.base import Logger, Occasion, Session

INTERVAL_SECONDS = 2.0
_PATIENCE_AFTER_CTRL_C = 3.0


class Tracking:
    """Feeds the loggers from a results folder for as long as the block runs.

    Each logger has a thread of its own, so one that hangs or fails holds up neither a fit nor
    another logger; ``messages`` then says so. Set ``failed`` if the block's work failed without
    an exception.
    """

    def __init__(
        self,
        loggers: Sequence[Logger],
        store: Store,
        *,
        group: str | None = None,
        label: str = "",
        configurations: int = 1,
    ) -> None:
        self.loggers, self.store = list(loggers), store
        self.occasion = Occasion(
            out=store.path.parent.absolute(),
            group=group,
            label=label,
            configurations=configurations,
        )
        self.failed = False
        self.messages: list[str] = []
        self._relays: list[_Relay] = []

    def __enter__(self) -> Self:
        for logger in self.loggers:
            try:
                logger.check()  # its imports must not race with those of a fit
                self._relays.append(relay := _Relay(logger, self.store, self.occasion))
                relay.start()
            except Exception as error:
                self.messages.append(_failed(logger, error))
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        stopped = error is not None and not isinstance(error, Exception)
        for relay in self._relays:
            relay.exit_code = 130 if stopped else int(self.failed or error is not None)
            relay.ended.set()
        for relay in self._relays:
            relay.join(seconds := _PATIENCE_AFTER_CTRL_C if stopped else relay.logger.patience)
            self.messages += relay.messages
            if relay.is_alive():
                self.messages.append(_failed(relay.logger, f"no answer in {seconds:g} s"))


def _failed(logger: Logger, cause: object) -> str:
    if isinstance(cause, Exception) and not isinstance(cause, InputError | RuntimeError):
        cause = f"{type(cause).__name__}: {cause}"
    return f"The results are stored, but {logger.title} failed: {cause}"


class _Relay(threading.Thread):
    """Of all the jobs that share a folder, the one that holds the lock logs for them all."""

    def __init__(self, logger: Logger, store: Store, occasion: Occasion) -> None:
        super().__init__(daemon=True)
        self.logger, self.store, self.occasion = logger, store, occasion
        self.ended = threading.Event()
        self.exit_code = 0
        self.messages: list[str] = []
        key = logger.key()
        self._lock = Lock(store.path / ".locks" / f"logging-{key}")
        self._mark = store.path / ".locks" / f"logged-{key}"
        self._session: Session | None = None

    def run(self) -> None:
        try:
            self._follow()
            self._conclude()
        except BaseException as error:  # a user's logger may even call exit()
            self.messages.append(_failed(self.logger, error))
        finally:
            self.messages += self._session.warnings if self._session else []
            with suppress(OSError):
                self._lock.release()

    def _stored(self) -> Run | None:
        with suppress(InputError):
            return open_run(self.store.path)
        return None

    def _follow(self) -> None:
        pause = INTERVAL_SECONDS / 8
        while not self.ended.wait(pause):
            start = time.thread_time()
            if self._session is None:
                run = self._stored()
                if run and not run.complete and self._lock.acquire(wait=False):
                    self._session = self.logger.open(run, self.occasion)
            if self._session is not None:
                self._session.update()
            pause = max(INTERVAL_SECONDS, 50 * (time.thread_time() - start))  # 2 % of a core

    def _conclude(self) -> None:
        if (run := self._stored()) is None:
            return
        if self._session is None:
            # A holder whose folds are all there is about to end; any other will log ours too.
            if not self._lock.acquire(wait=run.complete):
                return
            run = open_run(self.store.path)
            # A sweep agent waits for its metric even when the results were there already.
            if run.complete and self._mark.exists() and "WANDB_SWEEP_ID" not in os.environ:
                return
            self._session = self.logger.open(run, self.occasion)
        self._session.finish(run, self.exit_code or int(bool(run.record["failures"])))
        if run.complete and self._session.delivered:
            write_text(self._mark, "")
