"""``bistable-dl train``."""

from bistable_dl.cli.train.command import main as main
