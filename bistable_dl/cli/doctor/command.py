"""``bistable-dl doctor``: check what a sweep needs of this machine, before it is queued."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bistable_dl.errors import InputError

_STYLES = {"ok": None, "note": "yellow", "PROBLEM": "bold red"}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bistable-dl doctor",
        description="Check versions, devices, file locks, Slurm and W&B, and compare a short fit "
        "on each device with the CPU's. Exits with 1 if it finds a problem. On a cluster, run it "
        "on a login node and again in a job: srun --gpus=1 bistable-dl doctor",
    )
    add = parser.add_argument
    add("folders", nargs="*", metavar="KEY=FOLDER", help="out= and cache=, as for train")
    add("--no-fits", action="store_true", help="leave out the fits")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_intermixed_args(argv)

    from bistable_dl._cache.arrays import default_cache
    from bistable_dl.cli.console import say
    from bistable_dl.cli.doctor import fits, machine

    folders = {"out": Path("runs"), "cache": default_cache()}
    for argument in arguments.folders:
        key, _, value = argument.partition("=")
        if key not in folders or not value:
            raise InputError(f"doctor takes out=FOLDER and cache=FOLDER, not {argument!r}.")
        folders[key] = Path(value).expanduser()
    sections: dict[str, Callable[[], machine.Findings]] = {
        "Versions": machine.versions,
        "Devices": machine.devices,
        **{f"{key}={path}": partial(machine.folder, path) for key, path in folders.items()},
        "Slurm": machine.scheduler,
        "W&B": machine.wandb,
    }
    if not arguments.no_fits:
        sections["Short fits, on simulated trials"] = fits.compare_devices
    problems = 0
    for title, check in sections.items():
        say(title, "bold")
        for level, text in machine.guarded(check):
            say(f"  {level:<9}{text}", _STYLES[level])
            problems += level == "PROBLEM"
    say(f"\nProblems found: {problems}" if problems else "\nNo problem found.", "bold")
    return int(problems > 0)
