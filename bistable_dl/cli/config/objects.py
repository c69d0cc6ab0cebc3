"""From a configuration to the library's typed objects."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl.cli.config.composition import Config, composing
from bistable_dl.cli.config.overrides import expand, unknown_key
from bistable_dl.cli.console import progress_bar
from bistable_dl.errors import InputError, check_choice, check_number

if TYPE_CHECKING:
    from bistable_dl.evaluation.protocols.base import Protocol
    from bistable_dl.evaluation.runner import Evaluation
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


def _target(section: Mapping[str, Any], where: str) -> Any:
    module, _, name = str(section.get("_target_")).rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{where}._target_={section.get('_target_')}: {error}") from error


def _build(section: Mapping[str, Any], where: str, config: Config, **extra: Any) -> Any:
    """Call a section's ``_target_`` with its other keys; ``None`` if it has no target."""
    aside = ("id", "_target_", *(("space", "recipes") if where == "model" else ()))
    settings = {key: value for key, value in section.items() if key not in aside}
    target = _target(section, where) if "_target_" in section else None
    accepted = inspect.signature(target).parameters if target else {}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        for key in settings:
            if key not in accepted:
                raise unknown_key(f"{where}.{key}", config)
    return target(**settings, **extra) if target else None


def build(config: Config, group: str) -> Any:
    """Return the object of one config group, or ``None`` for ``none``."""
    return _build(config[group], group, config)


def build_study(config: Config) -> Study:
    study: Study = build(config, "data")
    return study


def build_protocol(config: Config) -> Protocol:
    protocol: Protocol = build(config, "protocol")
    return protocol


def build_decoder(config: Config) -> Decoder:
    """Return the model with its optimizer and trainer, inside its search if there is one."""
    model = config["model"]
    fields = {field.name for field in dataclasses.fields(_target(model, "model"))}
    if "optimizer" not in fields and "_target_" in config["optimizer"]:
        raise InputError(
            f"model={model['id']} is not a network and is fitted without an optimizer. "
            f"Leave out optimizer={config['optimizer']['id']}."
        )
    if "optimizer" in fields and "_target_" not in config["optimizer"]:
        raise InputError(f"model={model['id']} needs an optimizer. Leave out optimizer=none.")
    parts = {group: build(config, group) for group in ("optimizer", "trainer")}
    decoder = _build(model, "model", config, **{k: v for k, v in parts.items() if k in fields})
    search = build(config, "search")
    return search.around(decoder, model.get("space")) if search else decoder


def build_outputs(config: Config) -> dict[str, Any]:
    """Return an experiment's tables and figures, by name."""
    sections = {name: section for name, section in (config["outputs"] or {}).items() if section}
    return {name: _build(section, f"outputs.{name}", config) for name, section in sections.items()}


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
    check_choice("dry_run", config["dry_run"], (True, False))
    devices = config["trainer"].get("devices", 1)
    if config["workers"] > 1 and isinstance(devices, int) and devices > 1:
        raise InputError(
            "workers above 1 gives each fold a device of its own, and trainer.devices above 1 "
            "spreads one fold over several. Choose one; for many small fits, workers is faster."
        )
    build(config, "logger")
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
    )
