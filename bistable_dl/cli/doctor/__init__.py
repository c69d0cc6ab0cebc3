"""``bistable-dl doctor``."""

from bistable_dl.cli.doctor.command import main as main
