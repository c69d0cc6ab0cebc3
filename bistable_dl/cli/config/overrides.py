"""Command-line overrides: Hydra's grammar, with sweeps expanded and typos caught."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override as HydraOverride
from hydra.errors import HydraException

from bistable_dl.errors import InputError, listing, suggestion

SECTIONS = ("data", "model", "optimizer", "protocol", "trainer", "search", "logger")
GROUPS = (*SECTIONS, "experiment", "published")

# Where the settings are that people know from other Lightning projects.
_LIGHTNING_KEYS = {"trainer.max_epochs": "optimizer.epochs", "trainer.strategy": "trainer.devices"}


@dataclass(frozen=True)
class Override:
    """``key=value``. ``prefix`` is Hydra's ``+`` (add), ``~`` (delete) or empty."""

    key: str
    value: Any
    text: str
    prefix: str = ""

    @property
    def is_for_hydra(self) -> bool:
        """Whether it changes which files are composed, or Hydra's own settings."""
        return self.key in GROUPS or self.key.startswith(("hydra.", "hydra/"))

    def __str__(self) -> str:
        return self.text


def _parse(text: str) -> HydraOverride:
    hydra = GlobalHydra.instance()
    loader = hydra.config_loader() if hydra.is_initialized() else None
    return OverridesParser.create(loader).parse_overrides([text])[0]


@lru_cache(maxsize=4096)
def alternatives(text: str) -> tuple[Override, ...]:
    """Parse one argument into its single value, or into each value of its sweep."""
    head, equals, value = text.partition("=")
    key, prefix = head.lstrip("+~"), head[:1] if head[:1] in ("+", "~") else ""
    if not key or not (equals or prefix == "~"):
        raise InputError(f"{text!r} is not of the form key=value, such as model=eegnet.")
    if key in GROUPS and prefix == "+":  # every group is in the defaults list already
        head, text = key, text.lstrip("+")
    try:
        parsed = _parse(text)
        if parsed.is_interval_sweep():
            raise InputError(f"{text}: for a continuous range, use search=optuna.")
        if parsed.is_sweep_override():
            texts = [f"{head}={one}" for one in parsed.sweep_string_iterator()]
            return tuple(Override(key, _parse(one).value(), one, prefix) for one in texts)
        return (Override(key, parsed.value(), text, prefix),)
    except HydraException as error:
        if value[:1] in "[{'\"" or value.startswith(("range(", "choice(", "glob(")):
            raise InputError(
                f"{text} cannot be read: {str(error).splitlines()[0]}. Write a list as "
                "'key=[1,2]' and a mapping as 'key={left:T1,right:T2}', and put double quotes "
                "around items with spaces or punctuation."
            ) from error
        # A path or pattern with characters outside Hydra's grammar means itself.
        return (Override(key, value, text, prefix),)


def expand(arguments: Sequence[str]) -> tuple[list[list[Override]], list[str]]:
    """Return each combination of overrides, and the keys that vary. A later key wins."""
    by_key: dict[str, tuple[Override, ...]] = {}
    for argument in arguments:
        if not (options := alternatives(argument)):
            raise InputError(f"{argument} has no values.")
        by_key.pop(options[0].key, None)
        by_key[options[0].key] = options
    swept = [key for key, options in by_key.items() if len(options) > 1]
    return [list(combination) for combination in itertools.product(*by_key.values())], swept


def _all_keys(config: dict[str, Any]) -> list[str]:
    inner = [f"{group}.{key}" for group in GROUPS for key in config.get(group) or ()]
    return [key for key in [*config, *inner] if "._" not in key]


def unknown_key(key: str, config: dict[str, Any]) -> InputError:
    """Return the error for a key that the configuration does not have."""
    known = [other for other in _all_keys(config) if other != key]
    group, _, name = key.rpartition(".")
    same_name = [other for other in known if other.rpartition(".")[2] == name]
    hint = suggestion(key, same_name) or suggestion(key, known)
    if key in _LIGHTNING_KEYS:
        hint = f" Did you mean {_LIGHTNING_KEYS[key]!r}?"
    elif same_name and not hint:
        hint = f" Did you mean {same_name[0]!r}?"
    if group not in GROUPS or not config.get(group):
        return InputError(f"Unknown key {key}.{hint} Top-level keys: {listing(config)}.")
    own = [other for other in config[group] if other not in ("id", "_target_", name)]
    chosen = f"{group}={config[group].get('id', 'default')}"
    return InputError(f"Unknown key {key}.{hint} {chosen} takes: {listing(own, 60)}.")


def apply(config: dict[str, Any], override: Override) -> None:
    """Set a value in place. A mapping replaces the old one, where Hydra would merge the two."""
    path = override.key.split(".")
    holder: Any = config
    for depth, name in enumerate(path):
        place: Any = name
        if isinstance(holder, list):
            if name not in map(str, range(len(holder))):
                raise InputError(f"{override.key}: that list has {len(holder)} items, from 0.")
            place = int(name)
        elif not isinstance(holder, dict):
            raise InputError(f"{override.key}: {'.'.join(path[:depth])} has no keys inside it.")
        elif name not in holder:
            # Below group.key, names are the user's own (classes, columns) or checked later.
            checked = depth == 0 or (depth == 1 and path[0] in GROUPS)
            if checked and override.prefix != "+":
                raise unknown_key(".".join(path[: depth + 1]), config)
            holder[name] = None
        if depth < len(path) - 1:
            if holder[place] is None:
                holder[place] = {}
            holder = holder[place]
    if override.prefix == "~":
        del holder[place]
    else:
        holder[place] = copy.deepcopy(override.value)
