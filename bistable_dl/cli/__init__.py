"""The ``bistable-dl`` command. Each subcommand is a module with ``main(argv) -> int``."""

import importlib
import os
import sys
from collections.abc import Sequence

from bistable_dl import __version__
from bistable_dl.errors import InputError, check_choice

COMMANDS = {
    "train": "train and evaluate a decoder, or a sweep of them",
    "inspect": "show what a file or a study holds, and how to train on it",
    "report": "compare all the results under a folder",
    "audit": "rerun a configuration under controls",
    "predict": "apply a saved decoder to recordings",
    "analyze": "ERPs, spectra, alertness and nonlinear association",
    "monitor": "follow alertness live, from Lab Streaming Layer or a file",
    "simulate": "write a simulated study as BIDS, or Necker cube stimuli",
    "cache": "show the size of the cache of prepared trials, or prune it",
    "doctor": "check this machine: versions, GPUs, file locks, Slurm and W&B",
}


def _usage() -> str:
    commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items())
    return (
        "usage: bistable-dl COMMAND ...\n\nTrain and compare single-trial EEG and MEG decoders."
        f"\n\n{commands}\n\nRun `bistable-dl COMMAND --help` for a command's options."
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. Returns 0, 1 (work failed), 2 (a user's mistake) or 130 (Ctrl-C)."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
        return 0
    if arguments[0] == "--version":
        print(f"bistable-dl {__version__}")
        return 0
    try:
        check_choice("command", arguments[0], COMMANDS)
        from bistable_dl.quiet import quiet_libraries

        quiet_libraries()
        return int(importlib.import_module(f"{__name__}.{arguments[0]}").main(arguments[1:]))
    except (InputError, OSError) as error:
        if os.environ.get("BISTABLE_DEBUG"):
            raise
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Stopped. Finished work is kept.", file=sys.stderr)
        return 130
