"""The presets in ``conf/``, read without Hydra."""

import copy
import re
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from bistable_dl.presets import conf_folder

Config = dict[str, Any]
BLANK = "_blank"
"""The choice of a group that brings no keys."""


def preset_names(group: str) -> list[str]:
    """Return the choices of a config group, such as ``model``."""
    return sorted(path.stem for path in (conf_folder() / group).glob("[!_]*.yaml"))


def merged(base: Mapping[str, Any], other: Mapping[str, Any]) -> Config:
    result = dict(base)
    for key, value in other.items():
        both = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both else value
    return result


@cache
def _load(path: Path) -> tuple[Any, bool]:
    is_global = "@package _global_" in path.read_text(encoding="utf-8")
    return OmegaConf.to_container(OmegaConf.load(path)), is_global


def read_preset(group: str, name: str) -> tuple[Config, dict[str, Any]]:
    """Return what a preset adds to a configuration, and what it chooses for other groups."""
    if name == BLANK or not (path := conf_folder() / group / f"{name}.yaml").is_file():
        return {}, {}
    own, is_global = copy.deepcopy(_load(path))
    config: Config = {}
    choices: dict[str, Any] = {}
    for entry in own.pop("defaults", []):
        if not isinstance(entry, str):
            choices |= {key.removeprefix("override /"): value for key, value in entry.items()}
        elif entry != "_self_":
            base, inherited = read_preset(group, entry)
            config, choices = merged(config, base), choices | inherited
    return merged(config, own if is_global else {group: own}), choices


class Presets:
    """Composes a configuration from the choice of each group. The command line's uses Hydra."""

    def __init__(self, folders: Sequence[Path] = ()) -> None:
        self.folders = [conf_folder(), *folders]

    def options(self, group: str) -> list[str]:
        return preset_names(group)

    def compose(self, choices: Mapping[str, str]) -> Config:
        """Return a configuration that is the caller's to change, with interpolations left in."""
        chosen = {key.split()[-1]: name for key, name in read_preset("", "config")[1].items()}
        chosen |= read_preset("model", choices["model"])[1] | dict(choices)
        config: Config = {}
        for group, names in chosen.items():
            for name in names if isinstance(names, list) else [names]:
                config = merged(config, read_preset(group, str(name))[0])
        return config

    @cached_property
    def recipe_keys(self) -> set[str]:
        """Return the keys under ``model.recipes`` that some preset reads."""
        texts = (
            file.read_text(encoding="utf-8", errors="replace")
            for folder in self.folders
            for file in folder.glob("*/*.yaml")
        )
        pattern = r"\$\{(?:oc\.select:)?\s*model\.recipes\.([\w.]+)"
        return {key for text in texts for key in re.findall(pattern, text)}
