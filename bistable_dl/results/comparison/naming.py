"""Naming configurations by the keys in which they differ."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from bistable_dl._viz.text import setting
from bistable_dl.results.run import Run

# These groups choose one preset, or a list of them. Folders of release 0.1 lack them.
_CHOICES, _LISTS = ("loss", "scheduler", "datamodule", "adapt"), ("augment", "callbacks")
DECODER_GROUPS = ("model", "optimizer", "search", "trainer", *_CHOICES, *_LISTS)
GROUPS = ("data", "protocol", *DECODER_GROUPS)
_BOOKKEEPING = {
    "model.accelerate",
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
    **{f"{group}.id": ("model.id",) for group in (*_CHOICES, *_LISTS)},
    **{group: ("model.id", f"{group}.id") for group in (*_CHOICES, *_LISTS)},
}
# What a key means in a folder that is older than it.
_UNSET = ("null", "none", "false", "0", "[]", "{}")
_FORMER = {"model.ensemble": "1", "loss.id": "default", "loss.name": "auto"}

Settings = dict[str, Any]


def flatten(config: Mapping[str, Any]) -> Settings:
    """Return the keys that can change a result, seed aside, in their dotted form."""
    flat: Settings = {}
    for group in GROUPS:
        keys = config.get(group) or {}
        if group in _LISTS and keys:
            own = {f"{item}.{k}": v for item in keys for k, v in (keys[item] or {}).items()}
            keys = {"id": list(keys)} | {k: v for k, v in own.items() if not k.endswith(".id")}
        flat |= {f"{group}.{key}": value for key, value in keys.items()}
    return {k: v for k, v in flat.items() if not k.endswith("._target_") and k not in _BOOKKEEPING}


def settings_of(run: Run) -> Settings:
    """Return what tells a run from others. Files count by their content, wherever they were."""
    flat = flatten(run.config)
    flat = {key: value for key, value in flat.items() if key != "data.path" and key[-5:] != ".code"}
    versions = run.record.get("code", {}).items()
    return flat | {f"{key}.code": code["digest"][:6] for key, code in versions if "digest" in code}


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


def _vary(key: str, values: set[str | None]) -> bool:
    """``None`` stands for a configuration that lacks the key."""
    if None in values:
        return bool(values - {None, *_UNSET, _FORMER.get(key)})
    return len(values) > 1


def differences(configurations: Sequence[Settings]) -> list[Settings]:
    """Return, for each flattened configuration, the keys that set it apart from its like."""
    keys = list(dict.fromkeys(key for settings in configurations for key in settings))
    seen: defaultdict[tuple[str, ...], set[str | None]] = defaultdict(set)
    for settings in configurations:
        for key in keys:
            seen[_scope(key, settings)].add(setting(settings[key]) if key in settings else None)
    return [
        {key: value for key, value in settings.items() if _vary(key, seen[_scope(key, settings)])}
        for settings in configurations
    ]


def overrides(settings: Settings) -> str:
    """Write settings as a command line would."""
    return " ".join(f"{key.removesuffix('.id')}={setting(v)}" for key, v in settings.items())


def shown_keys(boards: Sequence[Sequence[Settings]]) -> list[list[Settings]]:
    """Return the keys that name each configuration of each board.

    A decoder's key that varies on one board is shown on all, and so is the version of its code.
    """
    own = [differences(board) for board in boards]
    everything = [settings for board in boards for settings in board]
    varied = [only(keys, DECODER_GROUPS) for board in own for keys in board]
    telling = {
        (settings.get("model.id"), key)
        for settings, keys, anywhere in zip(
            everything, varied, differences(everything), strict=True
        )
        for key in [*keys, *(k for k in only(anywhere, DECODER_GROUPS) if k.endswith(".code"))]
    }
    return [
        [
            {
                key: value
                for key, value in settings.items()
                if key in keys or key == "model.id" or (settings.get("model.id"), key) in telling
            }
            for settings, keys in zip(board, differing, strict=True)
        ]
        for board, differing in zip(boards, own, strict=True)
    ]


def name(shown: Settings) -> str:
    """Name a configuration by its model, then by the other keys given."""
    unused = {f"{group}.id" for group in ("search", *_CHOICES)}
    keys = {
        key: value
        for key, value in shown.items()
        if key != "model.id" and not (key in unused and value in ("none", "default"))
    }
    return f"{shown.get('model.id', '')} {overrides(keys)}".strip()


def names(configurations: Sequence[Settings]) -> list[str]:
    """Name each by its model, then by whatever else tells it from the others."""
    return [name(keys) for keys in shown_keys([configurations])[0]]
