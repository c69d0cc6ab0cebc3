"""``bistable-dl monitor``."""

from bistable_dl.cli.monitor.command import main as main
