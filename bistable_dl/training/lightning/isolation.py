"""Keeps a fit from depending on, or disturbing, the process that it runs in."""

import logging
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import torch

CPU = torch.device("cpu")


def seed_generators(seed: int, device: torch.device = CPU) -> None:
    """Seed what layers draw from. ``torch.manual_seed`` would touch every GPU, and is slow."""
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.init()
        torch.cuda.default_generators[device.index or 0].manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seed the global generators inside the block, and put their states back after it."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = [] if device.type == "cpu" else [device]
    deterministic = torch.backends.cudnn.deterministic
    try:
        with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
            torch.backends.cudnn.deterministic = True
            seed_generators(seed, device)
            yield
    finally:
        torch.backends.cudnn.deterministic = deterministic
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    """Use this many CPU threads inside the block; ``None`` changes nothing."""
    before = torch.get_num_threads()
    if count is None or count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Keep out Lightning's banners, advice and plug-ins, and let Ctrl-C stay an exception."""
    from pytorch_lightning.trainer.connectors import callback_connector

    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    loggers.append(logging.getLogger("pytorch_lightning.utilities.rank_zero"))
    levels = [logger.level for logger in loggers]
    # Every Trainer searches all installed packages for plug-in callbacks. That is most of the cost
    # of making one, more so on a network file system, and a plug-in could change a result.
    plugins: Any = mock.patch.object(
        callback_connector, "_load_external_callbacks", lambda group: [], create=True
    )
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Trainer(deterministic=, benchmark=) set these for the process, and so for every later fit.
    strict, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(), plugins:
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    except SystemExit as error:
        # Lightning answers Ctrl-C by ignoring the signal from then on, and exiting.
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    finally:
        torch.set_deterministic_debug_mode(strict)
        torch.backends.cudnn.benchmark = benchmark
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
