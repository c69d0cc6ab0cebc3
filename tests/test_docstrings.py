"""Every export explains its arguments and what it returns."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
STUBS = [*ROOT.glob("bistable_dl/**/__init__.pyi"), ROOT / "datamodules" / "__init__.pyi"]
PACKAGES = sorted(".".join(stub.parent.relative_to(ROOT).parts) for stub in STUBS)
EXPORTS = [
    f"{package}.{name}" for package in PACKAGES for name in importlib.import_module(package).__all__
]


def sections(thing):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(thing.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def explained(thing):
    found = sections(thing)
    text = found.get("Parameters", "") + "\n" + found.get("Attributes", "")
    heads = re.findall(r"^(\S[^:\n]*).*\n +\S", text, flags=re.M)
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_explains_its_arguments_and_result(export):
    package, _, name = export.rpartition(".")
    thing = getattr(importlib.import_module(package), name)
    assert thing.__doc__
    if not callable(thing):
        return
    if inspect.isclass(thing):
        is_ours = dataclasses.is_dataclass(thing) or inspect.isfunction(vars(thing).get("__init__"))
        arguments = set(inspect.signature(thing).parameters) if is_ours else set()
        known = set().union(*map(explained, thing.__mro__))
    else:
        signature, known = inspect.signature(thing), explained(thing)
        arguments = set(signature.parameters)
        if signature.return_annotation not in (None, "None"):
            assert {"Returns", "Yields"} & set(sections(thing))
    assert not {name for name in arguments - known if not name.startswith("_")}
