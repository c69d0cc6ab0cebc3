"""From the choice of each group and from keys to one resolved configuration."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bistable_dl._code import Code, is_code
from bistable_dl.errors import InputError, check_choice, listing, suggestion
from bistable_dl.training.presets.files import BLANK, Config, Presets, merged, read_preset
from bistable_dl.training.presets.keys import Setting, Verdicts, apply, not_taken, sections_in
from bistable_dl.training.presets.own_model import preset_for
from bistable_dl.training.presets.sections import (
    ASIDE,
    LISTS,
    PARTS,
    SECTIONS,
    Section,
    fields_of,
    items,
    our_bases,
    parts_of,
    target,
)
from bistable_dl.training.settings import LM, SCG

# These say how a run goes as well as how a network trains, so every model accepts them.
_FOR_ANY_MODEL = ("trainer", "debug")


def configure(presets: Presets, settings: Sequence[Setting]) -> tuple[Config, Verdicts]:
    """Return a configuration, and which of the settings it had no place for."""
    chosen = {each.key: each for each in settings if each.key in SECTIONS}
    keys = [each for each in settings if each.key not in SECTIONS]
    names = {group: _preset_name(presets, each) for group, each in chosen.items()}
    config = presets.compose(names)
    config["model"] = _section(presets, "model", config, chosen.get("model"), keys)
    parts = parts_of(config["model"])
    if "optimizer" in parts and "optimizer" not in chosen and "_target_" not in config["optimizer"]:
        names["optimizer"] = "adamw"
        config = presets.compose(names) | {"model": config["model"]}
    verdicts: Verdicts = {(each.text, ""): None for each in chosen.values()}
    for group in SECTIONS:
        if group in LISTS:
            config[group] = _list(presets, group, config, names, chosen.get(group))
        elif group != "model":
            config[group] = _section(presets, group, config, chosen.get(group), keys)
        if group in PARTS and group not in (*parts, *_FOR_ANY_MODEL):
            if group in chosen and items(config[group]):
                verdicts[chosen[group].text, ""] = not_taken(config, group, chosen[group].text)
            config[group] = {} if group in LISTS else {"id": "none"}
    lacking = _full_batch_lacks(config, parts, settings)
    for group, reason in lacking.items():
        config[group] = read_preset(group, "default")[0].get(group, {"id": "none"})
        if group in chosen:
            verdicts[chosen[group].text, ""] = InputError(reason)
    for each in keys:
        if (group := each.key.partition(".")[0]) in lacking:
            verdicts[each.text, ""] = InputError(lacking[group])
        elif each.prefix == "+" and each.key.startswith("trainer.") and "trainer" not in parts:
            verdicts[each.text, ""] = not_taken(config, "trainer", each.text)
        else:
            verdicts |= apply(config, each)
    for where, section in sections_in(config):
        _gather_options(section, where)
    _check_recipes(presets, config["model"].get("recipes") or {})
    if len(config["logger"]) < 2:  # logger.project, as in the preset's file
        config["logger"] = next(iter(config["logger"].values()), {"id": "none"})
    return _resolved(config), verdicts


def _full_batch_lacks(
    config: Config, parts: Sequence[str], settings: Sequence[Setting]
) -> dict[str, str]:
    """Return the groups that were asked for and that ``lm`` or ``scg`` has no use for, and why."""
    made = target(config["optimizer"]).load() if "_target_" in config["optimizer"] else None
    if made not in (LM, SCG):
        return {}
    asked = {x.key.partition(".")[0] for x in settings if x.value not in ("none", "default")}
    return {group: why for group, why in made.refusals().items() if group in asked & set(parts)}


def refuse_unused(verdicts: Sequence[Verdicts]) -> None:
    """Refuse a setting that none of the configurations has a place for."""
    errors: dict[tuple[str, str], list[str]] = {}
    used = {asked for each in verdicts for asked, error in each.items() if error is None}
    for each in verdicts:
        for (text, name), error in each.items():
            # A mapping of options is judged whole by a preset, and name by name by own code.
            by_name = not name and any(text == other for other, _ in used)
            if not ({(text, name), (text, "")} & used or by_name):
                errors.setdefault((text, name), []).append(str(error))
    if errors:
        first = [x for (text, _), xs in errors.items() if text == next(iter(errors))[0] for x in xs]
        raise InputError(min(first, key=lambda error: "Did you mean" not in error))


def is_preset(value: Any) -> bool:
    return isinstance(value, str) and not is_code(value)


def _preset_name(presets: Presets, choice: Setting) -> str:
    if choice.key in LISTS:
        return BLANK
    if choice.value is None or choice.prefix == "~" or isinstance(choice.value, list | dict):
        raise InputError(
            f"Choose one {choice.key}= from: {listing(presets.options(choice.key), 60)}."
        )
    if is_preset(choice.value) or isinstance(choice.value, int | float):
        _check_preset(presets, choice.key, choice.value)
        return str(choice.value)
    return BLANK


def _check_preset(presets: Presets, group: str, name: Any) -> None:
    if str(name).endswith(".py"):
        raise InputError(f"{group}={name} needs the name of a class or function: {name}:Name.")
    if name not in presets.options(group) and is_code(spec := ":".join(str(name).rsplit(".", 1))):
        raise InputError(f"{group}={name} is no preset. To name code, write {group}={spec}.")
    check_choice(group, name, presets.options(group))


def _named(value: Any) -> Section:
    """Return the preset that a user's code amounts to."""
    code = Code.of(value)
    return {"id": code.name, "_target_": value if isinstance(value, str) else code}


def _section(
    presets: Presets, group: str, config: Config, choice: Setting | None, keys: Sequence[Setting]
) -> Section:
    section = config.get(group) or {}
    if choice and not is_preset(choice.value):
        section = section | _named(choice.value)
    if group == "model" and "_target_" not in section:
        raise InputError(f"The preset model={section.get('id')} has no _target_.")
    return _around_own(presets, group, section or {"id": "none"}, keys)


def _list(
    presets: Presets, group: str, config: Config, names: dict[str, str], choice: Setting | None
) -> dict[str, Section]:
    found = list(items(config.get(group) or {}).items())
    if choice:
        found, value = [], None if choice.prefix == "~" else choice.value
        value = list(value.values()) if isinstance(value, Mapping) else value
        for each in value if isinstance(value, list | tuple) else [value]:
            if is_preset(each) and each != "none":
                _check_preset(presets, group, each)
                found += items(presets.compose(names | {group: str(each)})[group]).items()
            elif each is not None and not is_preset(each):
                own = _named(each)
                found.append((own["id"], (config.get(group) or {}).get(own["id"], {}) | own))
    chosen: dict[str, Section] = {}
    for number, (name, item) in enumerate(found, 1):
        chosen[f"{name}{number}" if name in chosen else name] = _around_own(presets, group, item)
    return chosen


def _around_own(
    presets: Presets, group: str, section: Section, keys: Sequence[Setting] = ()
) -> Section:
    """Put a user's module, function or callback inside the group's preset for them, ``_own``.

    A subclass of our own settings, such as a ``Decoder`` or a ``Study``, needs nothing around it.
    """
    named = section.get("_target_")
    if named is None or (isinstance(named, str) and named.startswith("bistable_dl.")):
        return section
    if is_code(named) and (file := named.rpartition(":")[0]).endswith(".py"):
        places = [Path(), *presets.folders, *(folder / group for folder in presets.folders)]
        place = next((place for place in places if (place / file).is_file()), Path())
        section = section | {"_target_": named if place == Path() else f"{place}/{named}"}
    code = target(section)
    section = {"id": code.name, **section}
    if our_bases(code.load()):
        return section
    name = (
        preset_for(code, dict(_options_given(code, section, keys))) if group == "model" else "_own"
    )
    if not (around := name and read_preset(group, name)[0].get(group)):
        return section
    spec = str(code) if isinstance(named, str) else code
    return merged(around, section) | {"_target_": around["_target_"], "code": spec}


def _options_given(
    code: Code, model: Section, keys: Sequence[Setting]
) -> Iterator[tuple[str, Any]]:
    """Yield a model's options early, since what a function returns may depend on them."""
    given = [*model.items(), *((each.key.removeprefix("model."), each.value) for each in keys)]
    for key, value in given:
        inner = value if key == "options" and isinstance(value, Mapping) else {key: value}
        for name, item in inner.items():
            if (name := name.removeprefix("options.")) in code.parameters()[0]:
                yield name, item


def _gather_options(section: Section, where: str) -> None:
    """A preset may list the arguments of a user's code as keys, or under ``options``."""
    if "_target_" not in section:
        return
    fields = fields_of(section, where)
    if "options" not in fields and target(section).is_own:
        section |= section.pop("options", None) or {}
    elif section.get("code"):
        loose = {key: section.pop(key) for key in list(section) if key not in (*fields, *ASIDE)}
        if loose:
            section["options"] = loose | (section.get("options") or {})


def _check_recipes(presets: Presets, recipes: Any, prefix: str = "") -> None:
    if not isinstance(recipes, Mapping):
        raise InputError(f"model.recipes.{prefix}".rstrip(".") + " must be a mapping of keys.")
    for name, value in recipes.items():
        key = f"{prefix}{name}"
        if key in presets.recipe_keys:
            continue
        beside = {
            k.removeprefix(prefix).split(".")[0]
            for k in presets.recipe_keys
            if k.startswith(prefix)
        }
        if name not in beside:
            raise InputError(
                f"Unknown key model.recipes.{key}.{suggestion(name, beside)} "
                f"Known here: {listing(sorted(beside))}."
            )
        _check_recipes(presets, value or {}, f"{key}.")


class _Held:
    """Carries an object past OmegaConf, which would take a dataclass apart."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: object) -> _Held:
        return self


def _holding(value: Any, hold: bool) -> Any:
    if isinstance(value, dict):
        return {key: _holding(item, hold) for key, item in value.items()}
    if isinstance(value, list):
        return [_holding(item, hold) for item in value]
    if not hold:
        return value.value if isinstance(value, _Held) else value
    return value if value is None or type(value) in (str, int, float, bool) else _Held(value)


def _resolved(config: Config) -> Config:
    try:
        whole = OmegaConf.create(_holding(config, True), flags={"allow_objects": True})
        return dict(_holding(OmegaConf.to_container(whole, resolve=True), False))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
