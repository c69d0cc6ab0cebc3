"""``bistable-dl inspect``."""

from bistable_dl.cli.inspect.command import main as main
