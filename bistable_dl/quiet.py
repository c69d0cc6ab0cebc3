"""Keeps other libraries' chatter off the terminal, in commands and in their workers."""

import logging
import os
import sys
import warnings


def quiet_libraries() -> None:
    """Silence libraries without importing them, unless ``BISTABLE_DEBUG`` is set."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    if os.environ.get("BISTABLE_DEBUG"):
        return
    os.environ.setdefault("MNE_LOGGING_LEVEL", "ERROR")
    os.environ.setdefault("WANDB_SILENT", "true")
    if "mne" in sys.modules:
        sys.modules["mne"].set_log_level("ERROR")
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
        # Libraries set their own loggers' levels on import, so only this switch holds.
        logging.disable(logging.WARNING)
