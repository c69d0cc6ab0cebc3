"""What a program can rely on, as plain values: exports, commands, config keys and hashes."""

import argparse
import dataclasses
import importlib
import inspect
import re
from contextlib import suppress
from pathlib import Path
from unittest import mock

from bistable_dl import cli
from bistable_dl.cli.config.composition import composing, plan_sweep
from bistable_dl.cli.config.objects import build_evaluation

FOLDER = Path(__file__).parent / "v0_1"
STUDY = [
    "data=recordings",
    f"data.path='{FOLDER / 'study'}'",
    "data.subject_pattern='(S[0-9]+)'",
    "data.classes={left:T1,right:T2}",
    "data.tmin=0",
    "data.tmax=1.5",
]


def parameters(function):
    """Return ``[name, kind, default]`` for each argument; a required one has no default."""
    found = []
    for each in inspect.signature(function).parameters.values():
        default = None if each.default is each.empty else repr(each.default)
        found.append([each.name, each.kind.name, default and re.sub(r" at 0x\w+", "", default)])
    return found


def export(thing):
    """Return the signature of a function, or of a class and each public member that is ours."""
    if not callable(thing):
        return {}
    members = {}
    with suppress(ValueError):
        members["()"] = parameters(thing)
    ours = ("bistable_dl", "datamodules")
    for base in reversed(getattr(thing, "__mro__", ())):
        for name in vars(base) if base.__module__.startswith(ours) else ():
            if not name.startswith("_"):
                member = getattr(thing, name)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                members[name] = parameters(member) if is_method else None
    if dataclasses.is_dataclass(thing):
        members |= dict.fromkeys(field.name for field in dataclasses.fields(thing))
    return members


def exports(package):
    module = importlib.import_module(package)
    return {name: export(getattr(module, name)) for name in module.__all__}


def _flags(parser, prefix=""):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from _flags(inner, f"{prefix}{name} ")
        else:
            for flag in action.option_strings or [action.dest]:
                about = {"default": repr(action.default), "choices": list(action.choices or ())}
                yield prefix + flag, about


def flags(command):
    """Return every flag of a command and of its subcommands, with its default and choices."""
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown,
        suppress(SystemExit),
    ):
        cli.main([command, "--help"])
    return dict(_flags(shown.call_args.args[0]))


def _keys(config, prefix=""):
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict) and not prefix:
            yield from _keys(value, f"{key}.")


def preset(overrides):
    """Return the config keys that the overrides give, and the results folder of each job."""
    arguments = [each for word in overrides for each in (STUDY if word == "STUDY" else [word])]
    arguments = [each.replace("FOLDER", str(FOLDER)) for each in arguments]
    with composing() as composer:
        configs = [composer.config(job) for job in plan_sweep(composer, arguments, True).jobs]
    return {
        "keys": sorted({key for config in configs for key in _keys(config)}),
        "folders": sorted({build_evaluation(config).store.path.name for config in configs}),
    }
