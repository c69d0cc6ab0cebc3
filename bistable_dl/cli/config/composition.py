"""From overrides to plain, resolved configurations, through Hydra."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bistable_dl._code import pinned
from bistable_dl.cli.config.overrides import Override, expand
from bistable_dl.errors import InputError, check_choice, suggestion
from bistable_dl.presets import conf_folder
from bistable_dl.training.presets.choosing import configure, refuse_unused
from bistable_dl.training.presets.files import BLANK, Presets
from bistable_dl.training.presets.files import Config as Config
from bistable_dl.training.presets.keys import Verdicts, unknown_key
from bistable_dl.training.presets.sections import SECTIONS

ROOT_KEYS = (
    *SECTIONS,
    *("seed", "out", "cache", "workers", "export", "keep_weights", "dry_run", "outputs", "vars"),
)


def _brief(error: Exception) -> str:
    """Hydra's message without the search path and type listings that follow it."""
    lines = [line for line in str(error).strip().split("\n\n")[0].splitlines() if line[:1] != " "]
    return " ".join(line for line in lines[:3] if not line.startswith("To append"))


class Composer(Presets):
    """Composes each set of groups once. That is slow, and a sweep mostly varies plain values.

    ``pins`` holds the user's code that the configurations name, as it was when first read.
    """

    def __init__(self, loader: ConfigLoader, folders: Sequence[Path], pins: dict[str, Any]) -> None:
        super().__init__(folders)
        self.loader, self.pins = loader, pins
        self._composed: dict[tuple[str, ...], tuple[DictConfig, Config]] = {}
        self._ungrouped: list[Override] = []

    def options(self, group: str) -> list[str]:
        found = self.loader.get_group_options(group, ObjectType.CONFIG)
        return [name for name in found if not name.startswith("_")]

    def compose(self, choices: Mapping[str, str]) -> Config:
        chosen = [Override(group, name, f"{group}={name}") for group, name in choices.items()]
        return copy.deepcopy(self._compose([*self._ungrouped, *chosen])[1])

    def _compose(self, chosen: Sequence[Override]) -> tuple[DictConfig, Config]:
        texts = tuple(sorted(map(str, chosen)))
        if texts not in self._composed:
            for o in chosen:
                if o.prefix != "~" and o.value not in (None, BLANK) and "." not in o.key:
                    check_choice(o.key, o.value, self.options(o.key))
            try:
                whole = self.loader.load_configuration(
                    "config", list(map(str, chosen)), RunMode.RUN, False
                )
            except (HydraException, OmegaConfBaseException) as error:
                raise InputError(self._explain(error, chosen)) from error
            plain: Any = OmegaConf.to_container(whole)
            del plain["hydra"]
            self._composed[texts] = whole, plain
        return self._composed[texts]

    def _explain(self, error: Exception, chosen: Sequence[Override]) -> str:
        hint = ""
        if found := re.search(r"Could not override 'hydra\.launcher\.(\w+)'", str(error)):
            launcher = self.hydra_settings([o for o in chosen if "." not in o.key]).hydra.launcher
            hint = suggestion(found[1], launcher) or " Choose hydra/launcher=... first."
        return _brief(error) + hint

    def hydra_settings(self, overrides: Sequence[Override]) -> DictConfig:
        """Return Hydra's own composition: groups and ``hydra.`` keys, without plain values."""
        chosen = [o for o in overrides if o.is_for_hydra]
        return self._compose(
            [o for o in chosen if o.key not in SECTIONS or o.value in self.options(o.key)]
        )[0]

    def config(self, overrides: Sequence[Override]) -> Config:
        """Return one configuration, with interpolations resolved."""
        return self.configs([overrides])[0][0]

    def configs(self, jobs: Sequence[Sequence[Override]]) -> list[tuple[Config, list[Override]]]:
        """Return a sweep's distinct configurations, each with the overrides that apply to it.

        A key that only some of them have applies to those. One that none has is refused.
        """
        made = [self._configure(job) for job in jobs]
        refuse_unused([verdicts for _, verdicts in made])
        distinct: dict[str, tuple[Config, list[Override]]] = {}
        for job, (config, verdicts) in zip(jobs, made, strict=True):
            distinct.setdefault(
                repr(config), (config, [o for o in job if not verdicts.get((o.text, ""))])
            )
        return list(distinct.values())

    def _configure(self, overrides: Sequence[Override]) -> tuple[Config, Verdicts]:
        self._ungrouped = [o for o in overrides if o.is_for_hydra and o.key not in SECTIONS]
        config, verdicts = configure(self, [o for o in overrides if o not in self._ungrouped])
        for key in config:
            if key not in ROOT_KEYS:
                raise unknown_key(key, {k: config[k] for k in ROOT_KEYS if k != "logger"})
        return config, verdicts


class _OwnFolders(SearchPathPlugin):
    """Hydra makes its plugins itself, so the folders of ``--config-dir`` wait in the class."""

    folders: ClassVar[list[Path]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.append("command-line", f"file://{folder}")


@contextmanager
def composing(config_dirs: Sequence[str] = ()) -> Iterator[Composer]:
    """Start Hydra on the presets, and on the user's own folders of them."""
    for folder in config_dirs:
        if not Path(folder).is_dir():
            raise InputError(f"--config-dir {folder} is not a folder.")
    for group in SECTIONS:
        ConfigStore.instance().store(BLANK, {}, group)
    folders = _OwnFolders.folders = [Path(folder).resolve() for folder in config_dirs]
    Plugins.instance().register(_OwnFolders)
    with initialize_config_dir(str(conf_folder()), "bistable-dl", "1.3"), pinned() as pins:
        _OwnFolders.folders = []
        yield Composer(GlobalHydra.instance().config_loader(), folders, pins)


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
