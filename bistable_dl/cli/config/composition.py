"""From overrides to plain, resolved configurations, through Hydra."""

import copy
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bistable_dl.cli.config.overrides import SECTIONS, Override, apply, expand, unknown_key
from bistable_dl.errors import InputError, check_choice, suggestion
from bistable_dl.presets import conf_folder

Config = dict[str, Any]
ROOT_KEYS = (*SECTIONS, "seed", "out", "cache", "workers", "export", "dry_run", "outputs", "vars")


def _brief(error: Exception) -> str:
    """Hydra's message without the search path and type listings that follow it."""
    lines = [line for line in str(error).strip().split("\n\n")[0].splitlines() if line[:1] != " "]
    return " ".join(line for line in lines[:3] if not line.startswith("To append"))


class Composer:
    """Composes each set of groups once. That is slow, and a sweep mostly varies plain values."""

    def __init__(self, loader: ConfigLoader) -> None:
        self.loader = loader
        self._composed: dict[tuple[str, ...], tuple[DictConfig, Config]] = {}

    def options(self, group: str) -> list[str]:
        found = self.loader.get_group_options(group, ObjectType.CONFIG)
        return [name for name in found if not name.startswith("_")]

    def _compose(self, overrides: Sequence[Override]) -> tuple[DictConfig, Config]:
        chosen = [override for override in overrides if override.is_for_hydra]
        texts = tuple(map(str, chosen))
        if texts not in self._composed:
            for o in chosen:
                if o.prefix != "~" and o.value is not None and "." not in o.key:
                    check_choice(o.key, o.value, self.options(o.key))
            try:
                whole = self.loader.load_configuration("config", list(texts), RunMode.RUN, False)
            except (HydraException, OmegaConfBaseException) as error:
                raise InputError(self._explain(error, chosen)) from error
            plain: Any = OmegaConf.to_container(whole)
            del plain["hydra"]
            self._composed[texts] = whole, plain
        return self._composed[texts]

    def _explain(self, error: Exception, chosen: list[Override]) -> str:
        hint = ""
        if found := re.search(r"Could not override 'hydra\.launcher\.(\w+)'", str(error)):
            launcher = self.hydra_settings([o for o in chosen if "." not in o.key]).hydra.launcher
            hint = suggestion(found[1], launcher) or " Choose hydra/launcher=... first."
        return _brief(error) + hint

    def hydra_settings(self, overrides: Sequence[Override]) -> DictConfig:
        """Return Hydra's own composition: groups and ``hydra.`` keys, without plain values."""
        return self._compose(overrides)[0]

    def config(self, overrides: Sequence[Override]) -> Config:
        """Return one configuration, with interpolations resolved."""
        config = copy.deepcopy(self._compose(overrides)[1])
        for override in overrides:
            if not override.is_for_hydra:
                apply(config, override)
        for key in config:
            if key not in ROOT_KEYS:
                raise unknown_key(key, {k: v for k, v in config.items() if k in ROOT_KEYS})
        for group in SECTIONS:
            if not isinstance(config.get(group), dict):
                raise InputError(f"Choose {group}= from: {', '.join(self.options(group))}.")
        try:
            resolved: Any = OmegaConf.to_container(OmegaConf.create(config), resolve=True)
        except OmegaConfBaseException as error:
            raise InputError(f"{error.full_key}: {_brief(error)}") from error
        return dict(resolved)


@contextmanager
def composing(config_dirs: Sequence[str] = ()) -> Iterator[Composer]:
    """Start Hydra on the presets, and on the user's own folders of them."""
    search_path = create_config_search_path(str(conf_folder()))
    for folder in config_dirs:
        if not Path(folder).is_dir():
            raise InputError(f"--config-dir {folder} is not a folder.")
        last = SearchPathQuery(provider="schema")
        search_path.prepend("command-line", f"file://{Path(folder).resolve()}", anchor=last)
    version.setbase("1.3")
    engine = Hydra.create_main_hydra2("bistable-dl", search_path)
    try:
        yield Composer(engine.config_loader)
    finally:
        GlobalHydra.instance().clear()


@dataclass(frozen=True)
class Sweep:
    """The overrides of every job of a command, and the keys in which they differ."""

    jobs: list[list[Override]]
    swept: list[str]
    experiment: str | None

    def label(self, job: Sequence[Override]) -> str:
        return " ".join(str(override) for override in job if override.key in self.swept)


def plan_sweep(composer: Composer, arguments: Sequence[str], multirun: bool) -> Sweep:
    """Expand the command line together with an experiment's own ``hydra.sweeper.params``."""
    given, swept = expand(arguments)
    if "experiment" in swept or any(key.startswith("hydra") for key in swept):
        raise InputError(
            "experiment= and Hydra's own keys cannot be swept; run a command for each."
        )
    settings = composer.hydra_settings(given[0]).hydra
    if swept and not multirun and settings.mode != RunMode.MULTIRUN:
        raise InputError(
            f"{swept[0]} has several values. Add -m to sweep over them, or write a list in "
            f"brackets: '{swept[0]}=[a,b]'."
        )
    if "BasicSweeper" not in settings.sweeper._target_:
        raise InputError("Hydra's sweeper plugins select on test scores. Use search=optuna.")
    own: Any = OmegaConf.to_container(settings.sweeper.params or OmegaConf.create())
    jobs, swept = expand([*(f"{key}={values}" for key, values in own.items()), *arguments])
    return Sweep(jobs, swept, settings.runtime.choices.get("experiment"))
