"""From a configuration to the library's typed objects."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl.cli.config.composition import Config, composing
from bistable_dl.cli.config.overrides import expand
from bistable_dl.cli.console import progress_bar
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.training.presets.sections import assemble_decoder, build_section
from bistable_dl.training.presets.sections import build as build

if TYPE_CHECKING:
    from bistable_dl.evaluation.protocols.base import Protocol
    from bistable_dl.evaluation.runner import Evaluation
    from bistable_dl.results.tracking.base import Logger
    from bistable_dl.studies import Study
    from bistable_dl.training.decoder import Decoder
    from bistable_dl.trials import Trials


def compose(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Config:
    """Return the one configuration that the overrides describe."""
    with composing(config_dirs) as composer:
        jobs, swept = expand(overrides)
        if swept:
            raise InputError(
                f"{swept[0]} has several values, and this command takes one. Write a list in "
                f"brackets: '{swept[0]}=[a,b]'."
            )
        return composer.config(jobs[0])


def build_study(config: Config) -> Study:
    study: Study = build(config, "data")
    return study


def build_protocol(config: Config) -> Protocol:
    protocol: Protocol = build(config, "protocol")
    return protocol


def build_decoder(config: Config) -> Decoder:
    """Return the model with the groups that it takes, inside its search if there is one."""
    decoder: Decoder = assemble_decoder(config)
    search = build(config, "search")
    return search.around(decoder, config["model"].get("space")) if search else decoder


def build_loggers(config: Config) -> list[Logger]:
    return list(build(config, "logger"))


def build_outputs(config: Config) -> dict[str, Any]:
    """Return an experiment's tables and figures, by name."""
    sections = {name: section for name, section in (config["outputs"] or {}).items() if section}
    return {name: build_section(section, f"outputs.{name}") for name, section in sections.items()}


def folder(config: Config, key: str) -> Path:
    """Return a folder that the configuration names. It need not exist yet."""
    if not isinstance(config[key], str | int) or config[key] == "":
        raise InputError(f"{key}={config[key]!r} must be the path of a folder.")
    path = Path(str(config[key])).expanduser()
    for part in (path, *path.parents):
        if part.is_file():
            raise InputError(f"{key}={path} cannot be a folder: {part} is a file.")
    return path


def cache_folder(config: Config) -> Path:
    from bistable_dl._cache.arrays import default_cache

    return default_cache() if config["cache"] is None else folder(config, "cache")


def load_trials(config: Config) -> Trials:
    study = build_study(config)
    study.check()
    with progress_bar("Preparing recordings") as progress:
        return study.load(cache_folder(config), progress)


def build_evaluation(config: Config) -> Evaluation:
    """Check every key, value and path of a configuration, without any heavy work."""
    from bistable_dl.evaluation.runner import Evaluation

    check_number("seed", config["seed"], at_least=0, integer=True)
    check_number("workers", config["workers"], at_least=1, integer=True)
    for key in ("dry_run", "keep_weights"):
        check_choice(key, config[key], (True, False))
    devices = config["trainer"].get("devices", 1)
    if config["workers"] > 1 and isinstance(devices, int) and devices > 1:
        raise InputError(
            "workers above 1 gives each fold a device of its own, and trainer.devices above 1 "
            "spreads one fold over several. Choose one; for many small fits, workers is faster."
        )
    for logger in build_loggers(config):
        logger.check()
    build_outputs(config)
    study, decoder, protocol = build_study(config), build_decoder(config), build_protocol(config)
    study.check()
    return Evaluation(
        data=study,
        decoder=decoder,
        protocol=protocol,
        out=folder(config, "out"),
        seed=config["seed"],
        cache=cache_folder(config),
        config=config,
        keep_weights=config["keep_weights"],
    )
