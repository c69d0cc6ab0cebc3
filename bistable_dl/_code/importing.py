"""Importing a snapshot, whatever has happened to its files since.

Each snapshot is a package of its own, so two versions of a file can run in one process.
"""

from __future__ import annotations

import builtins
import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from bistable_dl._code.blame import PREFIX, CodeError
from bistable_dl._code.libraries import is_own_module
from bistable_dl._code.snapshot import Snapshot

_importers: dict[str, _Importer] = {}


def import_snapshot(snapshot: Snapshot, module: str) -> ModuleType:
    return importlib.import_module(_install(snapshot, module))


def origin(module: str | None) -> tuple[Snapshot, str] | None:
    """Return the snapshot that an imported module came from, and the module's name in it."""
    package, _, name = (module or "").partition(".")
    importer = _importers.get(package)
    return (importer.snapshot, name) if importer and name in importer.snapshot.files else None


def _install(snapshot: Snapshot, module: str) -> str:
    package = PREFIX + snapshot.key
    if package not in _importers:
        _importers[package] = _Importer(snapshot, package)
        sys.meta_path.insert(0, _importers[package])
    return f"{package}.{module}"


class _ModuleName(str):
    """A module's ``__name__`` that takes the snapshot along when it is pickled.

    Pickle stores a class as its module's name and its own. Another process can thus import the
    class of any object that it is sent.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _install, origin(self)


class _Importer:
    """The finder and loader of one snapshot."""

    def __init__(self, snapshot: Snapshot, package: str) -> None:
        self.snapshot, self.package = snapshot, package
        self.builtins = {**vars(builtins), "__import__": self._import}
        self.importlib = ModuleType("importlib")
        vars(self.importlib).update(
            import_module=self._import_module, __getattr__=lambda name: getattr(importlib, name)
        )

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != self.package or (inner and inner not in self.snapshot.files):
            return None
        loader: Any = self
        if not inner:
            return ModuleSpec(name, loader, is_package=True)
        file = self.snapshot.files[inner]
        spec = ModuleSpec(name, loader, origin=file.path)
        spec.has_location = True
        if file.is_package:
            spec.submodule_search_locations = [str(Path(file.path).parent)]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if file := self.snapshot.files.get(module.__name__.partition(".")[2]):
            vars(module).update(__name__=_ModuleName(module.__name__), __builtins__=self.builtins)
            exec(compile(file.text, file.path, "exec", dont_inherit=True), vars(module))

    def get_source(self, name: str) -> str:
        return self.snapshot.files[name.partition(".")[2]].text

    def _holds(self, name: str) -> bool:
        return name.partition(".")[0] in self.snapshot.files

    def _import_module(self, name: str, package: str | None = None) -> ModuleType:
        inside = f"{self.package}.{name}" if self._holds(name) else name
        return importlib.import_module(inside, package)

    def _import(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        # Compiled code that imports while the user's is running passes an empty list.
        if level or fromlist == []:
            return builtins.__import__(name, globals, locals, fromlist, level)
        if self._holds(name):
            module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
            return module if fromlist else sys.modules[f"{self.package}.{name.partition('.')[0]}"]
        module = builtins.__import__(name, globals, locals, fromlist)
        if name != "__main__" and not name.startswith(PREFIX) and is_own_module(name):
            raise CodeError(
                f"{name} is found only once the code runs, so results would not notice an edit "
                "to it. Put its folder on the PYTHONPATH, or install it with pip install -e."
            )
        return self.importlib if module is importlib else module
