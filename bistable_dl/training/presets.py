"""Decoders with the recipes of ``conf/``, for scripts and notebooks that do without Hydra."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf

from bistable_dl.errors import InputError, check_choice
from bistable_dl.presets import conf_folder
from bistable_dl.training.decoder import Decoder
from bistable_dl.training.settings import OptimizerSettings, TrainerSettings


def preset_names(group: str) -> list[str]:
    """Return the choices of a config group, such as ``model``."""
    return sorted(path.stem for path in (conf_folder() / group).glob("[!_]*.yaml"))


def _read(group: str, name: str) -> tuple[Any, str | None]:
    """Return a file merged onto the siblings in its ``defaults``, and the optimizer it chooses."""
    own: Any = OmegaConf.load(conf_folder() / group / f"{name}.yaml")
    merged: Any = OmegaConf.create()
    optimizer = None
    for entry in own.pop("defaults", []):
        if not isinstance(entry, str):
            optimizer = entry.get("override /optimizer", optimizer)
        elif entry != "_self_":
            base, inherited = _read(group, entry)
            merged, optimizer = OmegaConf.unsafe_merge(merged, base), inherited or optimizer
    return OmegaConf.unsafe_merge(merged, own), optimizer


def _target(section: Mapping[str, Any]) -> Any:
    module, _, name = section["_target_"].rpartition(".")
    return getattr(importlib.import_module(module), name)


def _build(section: Mapping[str, Any], **parts: Any) -> Any:
    aside = ("id", "_target_", "recipes", "space")
    return _target(section)(**{k: v for k, v in section.items() if k not in aside}, **parts)


def make_decoder(
    name: str, /, optimizer: str | OptimizerSettings | None = None, **settings: Any
) -> Decoder:
    """Return the decoder that ``model=name`` gives on the command line.

    ``optimizer`` is a name, which brings this model's recipe for it, or settings such as
    ``AdamW(lr=1e-3)``. Keywords are ``model.`` keys. The other groups' keys are spelled with two
    underscores, as in scikit-learn::

        make_decoder("rms_mlp", hidden=[10, 5], optimizer__restarts=100)
        make_decoder("timed_mlp", "adamw", trainer__accelerator="gpu")
    """
    check_choice("model", name, preset_names("model"))
    config, default = _read("model", name)
    parts: dict[str, Any] = {}
    if "optimizer" in {field.name for field in dataclasses.fields(_target(config.model))}:
        if not isinstance(optimizer, OptimizerSettings):
            chosen = optimizer or default or "adamw"
            check_choice("optimizer", chosen, sorted(set(preset_names("optimizer")) - {"none"}))
            config.optimizer = _read("optimizer", chosen)[0]
        parts = {"optimizer": optimizer, "trainer": TrainerSettings()}
    elif optimizer is not None:
        raise InputError(
            f"model={name} is not a network and is fitted without an optimizer. Leave it out."
        )
    resolved: Any = OmegaConf.to_container(config, resolve=True)
    if "optimizer" in resolved:
        parts["optimizer"] = _build(resolved["optimizer"])
    # Set together, since one key may be valid only with another.
    own = {key: settings.pop(key) for key in list(settings) if key in resolved["model"]}
    decoder: Decoder = _build(resolved["model"] | own, **parts)
    return decoder.with_settings({key.replace("__", "."): x for key, x in settings.items()})
