"""Naming configurations by the keys in which they differ."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from bistable_dl._viz.text import setting

GROUPS = ("data", "protocol", "model", "optimizer", "search", "trainer")
DECODER_GROUPS = ("model", "optimizer", "search", "trainer")
_BOOKKEEPING = {
    "model.recipes",
    "model.space",
    "protocol.fold",
    "protocol.permutations",
    "trainer.accelerator",
    "trainer.checkpoint_seconds",
}
# A group's keys are compared only among configurations that agree on these choices. Otherwise
# every default of every model would count as a difference.
_SCOPES = {
    "optimizer.id": ("model.id",),
    "optimizer": ("model.id", "optimizer.id"),
    "trainer": ("model.id",),
}

Settings = dict[str, Any]


def flatten(config: Mapping[str, Any]) -> Settings:
    """Return the keys that can change a result, seed aside, in their dotted form."""
    return {
        f"{group}.{key}": value
        for group in GROUPS
        for key, value in (config.get(group) or {}).items()
        if key != "_target_" and f"{group}.{key}" not in _BOOKKEEPING
    }


def only(settings: Settings, groups: Sequence[str]) -> Settings:
    return {key: value for key, value in settings.items() if key.partition(".")[0] in groups}


def lookup(config: Mapping[str, Any], key: str) -> Any:
    """Return the value at ``model.hidden``, ``model.hidden.0`` or ``model`` (its id).

    Raises ``KeyError`` if the configuration has no such key.
    """
    value: Any = config
    for part in key.replace("[", ".").replace("]", "").split("."):
        if isinstance(value, list) and part.isdecimal() and int(part) < len(value):
            value = value[int(part)]
        elif isinstance(value, Mapping) and part in value:
            value = value[part]
        else:
            raise KeyError(key)
    return value["id"] if key in GROUPS else value


def _scope(key: str, settings: Settings) -> tuple[str, ...]:
    group, _, name = key.partition(".")
    default = () if name == "id" else (f"{group}.id",)
    return (key, *(str(settings.get(k)) for k in _SCOPES.get(key, _SCOPES.get(group, default))))


def differences(configurations: Sequence[Settings]) -> list[Settings]:
    """Return, for each flattened configuration, the keys that set it apart from its like."""
    keys = list(dict.fromkeys(key for settings in configurations for key in settings))
    seen = defaultdict(set)
    for settings in configurations:
        for key in keys:
            seen[_scope(key, settings)].add(setting(settings.get(key)))
    return [
        {key: value for key, value in settings.items() if len(seen[_scope(key, settings)]) > 1}
        for settings in configurations
    ]


def overrides(settings: Settings) -> str:
    """Write settings as a command line would."""
    return " ".join(f"{key.removesuffix('.id')}={setting(v)}" for key, v in settings.items())


def names(configurations: Sequence[Settings]) -> list[str]:
    """Name each by its model, then by whatever else tells it from the others."""
    named = []
    for settings, own in zip(configurations, differences(configurations), strict=True):
        own.pop("model.id", None)
        if own.get("search.id") == "none":
            del own["search.id"]
        named.append(f"{settings.get('model.id', '')} {overrides(own)}".strip())
    return named
