"""``bistable-dl analyze``."""

from bistable_dl.cli.analyze.command import main as main
