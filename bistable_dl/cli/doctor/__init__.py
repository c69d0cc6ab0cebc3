from bistable_dl.cli.doctor.command import main

__all__ = ["main"]
