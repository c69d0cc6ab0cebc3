"""Setting keys in a configuration, and saying which it lacks."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass
from typing import Any

from bistable_dl._cache.hashing import plain
from bistable_dl._code import Code
from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.training.presets.files import Config
from bistable_dl.training.presets.sections import (
    LISTS,
    PARTS,
    SECTIONS,
    Section,
    fields_of,
    parts_of,
    target,
)

# Where the settings are that people know from other Lightning projects.
_LIGHTNING_KEYS = {"trainer.max_epochs": "optimizer.epochs", "trainer.strategy": "trainer.devices"}

Verdicts = dict[tuple[str, str], InputError | None]
"""Why a configuration has no place for a setting, or ``None``. By the setting's text, and for a
mapping of options by each option's name."""


@dataclass(frozen=True)
class Setting:
    """``key=value``, as ``text``. ``prefix`` is ``+`` (add), ``~`` (delete) or empty."""

    key: str
    value: Any
    text: str
    prefix: str = ""

    def __str__(self) -> str:
        return self.text


def sections_in(config: Config) -> Iterator[tuple[str, Section]]:
    """Yield every section with its dotted name."""
    for group in SECTIONS:
        if group in LISTS:
            yield from ((f"{group}.{name}", item) for name, item in config.get(group, {}).items())
        elif group in config:
            yield group, config[group]


def _keys(section: Section, where: str) -> list[str]:
    names = dict.fromkeys([*section, *fields_of(section, where)])
    return [name for name in names if name not in ("id", "_target_", "code")]


def with_defaults(config: Config) -> Config:
    """Return a configuration that also shows the keys that its presets leave at their defaults."""
    shown = dict(config)
    for group in (group for group in SECTIONS if "_target_" in config[group]):
        made, keys = target(config[group]).load(), fields_of(config[group], group)
        fields = dataclasses.fields(made) if dataclasses.is_dataclass(made) else ()
        shown[group] = config[group] | {
            field.name: plain(field.default)
            for field in fields
            if field.name in set(keys) - set(config[group]) and field.default is not MISSING
        }
    return shown


def not_taken(config: Config, group: str, text: str) -> InputError:
    """Return the error for a group that the model does not take."""
    what = "an optimizer" if group == "optimizer" else f"{group}="
    kind = "" if "optimizer" in parts_of(config["model"]) else "is not a network and "
    if not isinstance(target(config["model"]).load(), type):
        kind = "brings its own settings and "
    return InputError(
        f"model={config['model']['id']} {kind}is fitted without {what}. Leave out {text}."
    )


def unknown_key(key: str, config: Config) -> InputError:
    """Return the error for a key that the configuration does not have."""
    sections = dict(sections_in(config))
    known = [*config, *(f"{at}.{name}" for at, x in sections.items() for name in _keys(x, at))]
    codes = {at: Code.of(x["code"]) for at, x in sections.items() if x.get("code")}
    if code := codes.get(group := key.rpartition(".")[0]):
        known += [f"{group}.{name}" for name in code.parameters()[0]]
    known = [other for other in known if other != key]
    name = key.rpartition(".")[2]
    same_name = [other for other in known if other.rpartition(".")[2] == name]
    hint = suggestion(key, same_name) or suggestion(key, known)
    if key in _LIGHTNING_KEYS:
        hint = f" Did you mean {_LIGHTNING_KEYS[key]!r}?"
    elif same_name and not hint:
        hint = f" Did you mean {same_name[0]!r}?"
    if group == "trainer":
        hint += f" An argument of Lightning's Trainer is added with a plus: +{key}=..."
    if group in LISTS and len(config[group]) != 1:
        has = f"{group}= chooses: {listing(config[group])}"
    elif group in LISTS or group in sections:
        at = group if group in sections else f"{group}.{next(iter(config[group]))}"
        chosen = sections[at].get("id", at.partition(".")[2] or "default")
        has = f"{at.partition('.')[0]}={chosen} takes: {listing(_keys(sections[at], at), 60)}"
        if at in codes:
            has += f". Its code takes: {listing(codes[at].parameters()[0])}"
    else:
        has = f"Top-level keys: {listing(config)}"
    return InputError(f"Unknown key {key}.{hint} {has}.")


def apply(config: Config, setting: Setting) -> Verdicts:
    """Set a key where the configuration has it. A mapping replaces the old one."""
    group, *path = setting.key.split(".")
    if group not in SECTIONS:
        if group not in config:
            raise unknown_key(group, config)
        _set(config, [group, *path], setting.value, setting)
        return {(setting.text, ""): None}
    places = {group: config[group]}
    if group in LISTS and path[0] in config[group]:
        group, places = f"{group}.{path[0]}", {f"{group}.{path[0]}": config[group][path.pop(0)]}
    elif group in LISTS:  # logger.project: for each of the chosen that has it
        places = {f"{group}.{name}": item for name, item in config[group].items()}
    verdicts: Verdicts = {}
    for keys, value in _one_by_one(path, setting, places):
        routes = [(x, _route(x, at, keys, setting.prefix)) for at, x in places.items()]
        for section, route in routes:
            if route:
                _set(section, route, value, setting)
        asked = setting.text, "" if keys == path else keys[-1]
        found = any(route for _, route in routes)
        verdicts[asked] = None if found else _lacking(config, group, keys, setting, places)
    return verdicts or {(setting.text, ""): None}


def _is_own(section: Section) -> bool:
    return bool(section.get("code")) or ("_target_" in section and target(section).is_own)


def _one_by_one(
    path: list[str], setting: Setting, places: Mapping[str, Section]
) -> list[tuple[list[str], Any]]:
    """Split the options of a user's code, since each may apply to other models of a sweep."""
    value = setting.value
    own_options = path == ["options"] and any(map(_is_own, places.values()))
    if not isinstance(value, Mapping) or not (own_options or not path):
        if not path:
            raise InputError(f"{setting.key} takes keys, such as {setting.key}.KEY=VALUE.")
        return [(path, value)]
    for section in places.values():
        if own_options and "options" in section:
            section["options"] = {}
    return [([*path, str(name)], item) for name, item in value.items()]


def _route(section: Section, where: str, keys: list[str], prefix: str) -> list[str] | None:
    """Return where in a section a key belongs. Below it, names are the user's own."""
    fields = fields_of(section, where)
    code = Code.of(section["code"]) if section.get("code") else None
    if keys[0] == "options" and keys[1:]:
        if code:
            named, is_open = code.parameters()
            return keys if is_open or keys[1] in named else None
        if "options" not in fields and _is_own(section):
            keys = keys[1:]
    if keys[0] in section or keys[0] in fields:
        return keys
    if where == "model" and keys[0] in ("space", "recipes"):
        return keys if keys[0] == "space" or "optimizer" in parts_of(section) else None
    named, is_open = code.parameters() if code else ({}, True)
    if "options" in fields and (keys[0] in named or (is_open and prefix == "+")):
        return ["options", *keys]
    is_open = "_target_" in section and target(section).parameters()[1]
    return keys if is_open and prefix == "+" else None


def _lacking(
    config: Config, where: str, keys: list[str], setting: Setting, places: Mapping[str, Section]
) -> InputError:
    group = where.partition(".")[0]
    if group in PARTS and group not in parts_of(config["model"]):
        return not_taken(config, group, setting.text)
    codes = [Code.of(section["code"]) for section in places.values() if section.get("code")]
    if keys[0] == "options" and keys[1:] and codes:
        try:
            codes[0].arguments({keys[1]: None}, {}, complete=False)
        except InputError as error:
            return error
    name = keys[1] if keys[0] == "options" and keys[1:] else keys[0]
    return unknown_key(f"{where}.{name}", config)


def _set(holder: Any, path: list[str], value: Any, setting: Setting) -> None:
    for depth, name in enumerate(path):
        place: Any = name
        if isinstance(holder, list):
            if name not in map(str, range(len(holder))):
                raise InputError(f"{setting.key}: that list has {len(holder)} items, from 0.")
            place = int(name)
        elif not isinstance(holder, dict):
            raise InputError(f"{setting.key}: {path[depth - 1]} has no keys inside it.")
        else:
            holder.setdefault(name, None)
        if depth < len(path) - 1:
            if holder[place] is None:
                holder[place] = {}
            holder = holder[place]
    if setting.prefix == "~":
        del holder[place]
    else:
        holder[place] = _copied(value)


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value
