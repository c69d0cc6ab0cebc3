"""A section is one group's keys, with the ``_target_`` that takes them. This builds it."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from bistable_dl._code import Code, CodeError, is_code
from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.training.presets.files import read_preset

PARTS = (
    *("optimizer", "scheduler", "loss", "trainer", "callbacks"),
    *("datamodule", "augment", "adapt", "debug"),
)
"""Groups that are built, and handed to the decoder's field of the same name."""
SECTIONS = ("data", "model", "protocol", "search", "logger", *PARTS)
LISTS = ("callbacks", "augment", "logger")
"""Groups that take several choices. Their section holds a section for each, by name."""
ASIDE = ("id", "_target_", "space", "recipes")

Section = dict[str, Any]


def target(section: Mapping[str, Any]) -> Code:
    """Return the ``_target_``: a dotted path, ``FILE.py:Name`` or an object."""
    named = section["_target_"]
    if isinstance(named, str) and not is_code(named):
        named = ":".join(named.rsplit(".", 1))
    return Code.of(named)


def our_bases(made: Any) -> list[type]:
    """Return our settings classes that a class or an object derives from."""
    return [
        base
        for base in (made if inspect.isclass(made) else type(made)).__mro__
        if base.__module__.startswith("bistable_dl.") and dataclasses.is_dataclass(base)
    ]


def parts_of(section: Mapping[str, Any]) -> list[str]:
    """Return the groups that a model takes. A user's own field called ``loss`` is not one."""
    made = target(section).load()
    if not inspect.isclass(made) or not dataclasses.is_dataclass(made):
        return []
    ours = {field.name for base in our_bases(made) for field in dataclasses.fields(base)}
    names = {field.name for field in dataclasses.fields(made)} & {*ours, "optimizer", "trainer"}
    return [group for group in PARTS if group in names]


def fields_of(section: Mapping[str, Any], group: str) -> list[str]:
    """Return the keys that a section's target takes, whether or not its preset lists them."""
    if "_target_" not in section:
        return []
    code = target(section)
    if dataclasses.is_dataclass(made := code.load()):
        names = [field.name for field in dataclasses.fields(made) if field.init]
    else:
        names = list(code.parameters()[0])
    parts = parts_of(section) if group == "model" else ()
    return [name for name in names if name not in parts]


def items(section: Mapping[str, Any]) -> dict[str, Section]:
    """Return the choices of a group that takes several, by name."""
    if "_target_" in section:
        return {str(section.get("id", "own")): dict(section)}
    return {name: x for name, x in section.items() if isinstance(x, dict) and "_target_" in x}


def build_section(section: Mapping[str, Any], where: str, **parts: Any) -> Any:
    """Call a section's ``_target_`` with its other keys; ``None`` if it has no target."""
    aside = ASIDE if where == "model" else ASIDE[:2]
    settings = {key: value for key, value in section.items() if key not in aside}
    known = fields_of(section, where)
    is_open = "_target_" in section and target(section).parameters()[1]
    if not is_open and (unknown := [key for key in settings if key not in known]):
        hint = suggestion(f"{where}.{unknown[0]}", (f"{where}.{key}" for key in known))
        chosen = f"{where}={section.get('id', 'default')}"
        raise InputError(
            f"Unknown key {where}.{unknown[0]}.{hint} {chosen} takes: {listing(known, 60)}."
        )
    if "_target_" not in section:
        return None
    code = target(section)
    if is_code(settings.get("code")):
        settings["code"] = Code.of(settings["code"])
    if dataclasses.is_dataclass(made := code.load()) and not isinstance(made, type):
        if settings.get("options") and (own := getattr(made, "options", None)):
            settings["options"] = {**own, **settings["options"]}
        return dataclasses.replace(made, **settings)
    if not code.is_own:
        return made(**settings, **parts)
    with code.blamed(always=True):
        return made(**code.arguments(settings | parts, {}))


def build(config: Mapping[str, Any], group: str) -> Any:
    """Return the object of one group, ``None`` for ``none``, or a tuple if it takes several."""
    section = config.get(group) or {}
    if group not in LISTS:
        return build_section(section, group)
    return tuple(build_section(item, f"{group}.{name}") for name, item in items(section).items())


def assemble_decoder(config: Mapping[str, Any]) -> Any:
    """Return the model with the groups that it takes."""
    from bistable_dl.training.decoder import Decoder

    model = config["model"]
    parts = {group: build(config, group) for group in parts_of(model)}
    if parts.get("optimizer", True) is None:
        raise InputError(f"model={model['id']} needs an optimizer. Leave out optimizer=none.")
    decoder = build_section(model, "model", **{k: v for k, v in parts.items() if v})
    if not isinstance(decoder, Decoder):
        raise CodeError(f"model={model['id']} gives a {type(decoder).__name__}, not a Decoder.")
    if not parts and hasattr(decoder, "trainer"):  # a whole network still runs where it is told
        usual = read_preset("trainer", "default")[0]["trainer"]
        keys = {key: x for key, x in config["trainer"].items() if key not in ASIDE}
        told = {f"trainer.{key}": x for key, x in keys.items() if x != usual.get(key)}
        debug = build(config, "debug")
        return decoder.with_settings(told | ({"debug": debug} if debug else {}))
    return decoder
