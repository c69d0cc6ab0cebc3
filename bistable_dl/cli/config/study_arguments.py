"""Command lines that mix ``--flags`` with a study's ``key=value`` overrides."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from bistable_dl.errors import InputError, listing

_OVERRIDE = re.compile(r"[+~]?[a-z_][\w.]*=")


class Parser(argparse.ArgumentParser):
    """Reports a mistake as ``InputError``, and prints the epilog as it is written."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def split_overrides(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return (flags, overrides). What directly follows a flag is its value, even with a ``=``."""
    flags: list[str] = []
    overrides: list[str] = []
    for previous, argument in zip(["", *argv], argv, strict=False):
        is_value = previous.startswith("--") and "=" not in previous
        is_known = override_key(argument).partition(".")[0] in ("data", "out", "cache", "seed")
        is_override = _OVERRIDE.match(argument) and (is_known or not is_value)
        (overrides if is_override else flags).append(argument)
    return flags, overrides


def override_key(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]


def only_keys(overrides: Sequence[str], roots: Sequence[str], command: str) -> None:
    """Refuse keys that the command would ignore."""
    for override in overrides:
        if override_key(override).partition(".")[0] not in roots:
            raise InputError(
                f"{override} does not apply to {command}, which takes the keys {listing(roots)} "
                "and data.<key>. Its own options start with --; see --help."
            )
