"""Classes, functions and instances that are given as objects, as in a notebook.

Their file may be missing, or edited since it was imported, so they are hashed by what is in
memory: bytecode, and the values of the names that it uses.
"""

import dis
import hashlib
import importlib
import linecache
import sys
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle

from bistable_dl._code.importing import origin
from bistable_dl._code.libraries import is_own_module
from bistable_dl._code.snapshot import snapshot_module

_FILLERS = ("NOP", "EXTENDED_ARG")
# What Python, dataclasses, abc and scikit-learn note on a class.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__annotations__", "__slotnames__"),
    *("__dataclass_fields__", "__dataclass_params__", "__abstractmethods__", "_abc_impl"),
    *("__firstlineno__", "__static_attributes__", "__orig_bases__", "__parameters__"),
}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


class Fingerprint:
    """A walk through an object, and through all of the user's code that it can reach."""

    def __init__(self, value: Any) -> None:
        self.modules: set[str] = set()
        self._functions: list[CodeType] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._hash = hashlib.sha256()
        self._add(value)
        self.digest = self._hash.hexdigest()

    def _note(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode())

    def _add(self, value: Any) -> None:
        if value is None or isinstance(value, str | bytes | int | float | complex | PurePath):
            self._note(value)
        elif type(value) in (tuple, list):
            self._note(len(value))
            if type(value) is tuple or self._is_new(value):
                for item in value:
                    self._add(item)
        elif isinstance(value, set | frozenset):
            self._note(sorted(Fingerprint(item).digest for item in value))
        elif isinstance(value, CodeType):
            self._add_code(value)
        elif isinstance(value, ModuleType):
            self._note("module" if is_own_module(value.__name__) else value.__name__)
        elif self._is_new(value):
            self._add_object(value)

    def _is_new(self, value: Any) -> bool:
        if id(value) in self._seen:
            self._note("again", self._seen[id(value)][0])
            return False
        self._seen[id(value)] = len(self._seen), value  # kept, so that no id is used twice
        return True

    def _add_object(self, value: Any) -> None:
        if isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, MethodType):
            self._add((value.__func__, value.__self__))
        elif isinstance(value, staticmethod | classmethod):
            self._add(value.__func__)
        elif isinstance(value, property):
            self._add((value.fget, value.fset))
        elif isinstance(value, cached_property):
            self._add(value.func)
        elif isinstance(value, Mapping):
            self._add(tuple(value.items()))
        elif type(value).__module__.startswith("torch") and hasattr(type(value), "data_ptr"):
            with suppress(ValueError, RuntimeError):  # a lazy layer's weights are not there yet
                self._add((str(value.dtype), value.requires_grad))
                self._add(value.detach().cpu().to_dense().cdouble().numpy())
        elif hasattr(type(value), "__array_interface__") and not value.dtype.hasobject:
            self._note(value.dtype, value.shape)
            self._hash.update(value.tobytes())
        elif hasattr(type(value), "cache_info"):
            self._add(value.__wrapped__)
        elif type(value).__module__.startswith("numba") and hasattr(value, "py_func"):
            self._add(value.py_func)
        elif type(value).__name__ == "ScriptFunction":
            self._note(value.code)
        else:
            self._add_instance(value)

    def _add_instance(self, value: Any) -> None:
        try:
            parts = value.__reduce_ex__(4)
        except Exception:  # an open file or a lock, or a module with constrained weights
            parts = type(value), getattr(value, "__dict__", None)
        if not isinstance(parts, str):
            parts = tuple(tuple(x) if n in (3, 4) and x else x for n, x in enumerate(parts))
        self._add(parts)

    def _is_own(self, module: str | None) -> bool:
        if own := is_own_module(module):
            self.modules.add(module or "__main__")
        return own

    def _add_class(self, kind: type) -> None:
        if not self._is_own(kind.__module__):
            self._note(kind.__module__, kind.__qualname__)
            return
        members = {name: x for name, x in vars(kind).items() if name not in _BOOKKEEPING}
        self._add((kind.__name__, kind.__bases__, tuple(sorted(members.items()))))

    def _add_function(self, function: FunctionType) -> None:
        if not self._is_own(function.__globals__.get("__name__")):
            self._note(function.__globals__.get("__name__"), function.__code__.co_qualname)
            for cell in function.__closure__ or ():  # it may be a decorator around the user's
                with suppress(ValueError):
                    if isinstance(cell.cell_contents, FunctionType):
                        self._add(cell.cell_contents)
            return
        code = function.__code__
        self._functions.append(code)
        self._add_code(code)
        self._add((function.__defaults__, function.__kwdefaults__))
        names = sorted({name for part in _nested(code) for name in part.co_names})
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                used.append(cell.cell_contents)
        used += [sys.modules[name] for name in _imported(code) if name in sys.modules]
        opened = set()
        for value in used:  # grows: of a user's module, the attributes that the code names
            self._add(value)
            own = isinstance(value, ModuleType) and self._is_own(value.__name__)
            if own and value not in opened:
                opened.add(value)
                used += [vars(value)[name] for name in names if name in vars(value)]

    def _add_code(self, code: CodeType) -> None:
        self._note(code.co_names, code.co_varnames, code.co_argcount, code.co_kwonlyargcount)
        # Constants by value and jumps by their target's number, since a docstring shifts both.
        steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
        offsets = [step.offset for step in steps]
        for step in steps:
            self._note(step.opname)
            if step.opcode in dis.hasconst:
                self._add(code.co_consts[step.arg or 0])
            elif step.opcode in dis.hasjrel:
                self._note(bisect_left(offsets, step.argval))
            else:
                self._note(step.arg)

    def copies(self) -> dict[str, str]:
        """Return the text of the files and notebook cells that define the functions."""
        found: dict[str, str] = {}
        for file in dict.fromkeys(code.co_filename for code in self._functions):
            on_disk = Path(file).is_file()
            if text := "".join(linecache.getlines(file)):
                if on_disk and not self._defines(text, file):
                    text = "# Edited after it was imported: the code that ran differs.\n" + text
                name = Path(file).name if on_disk else "cell.py"
                found[f"{len(found)}_{name}" if name in found else name] = text
        return found

    def _defines(self, text: str, file: str) -> bool:
        with suppress(SyntaxError, ValueError):
            there = set(_nested(compile(text, file, "exec", dont_inherit=True)))
            return all(code in there for code in self._functions if code.co_filename == file)
        return False

    def pickled(self, value: Any) -> bytes:
        """Pickle the user's code itself, since another process would import a later version."""
        by_value = cloudpickle.list_registry_pickle_by_value() | {"__main__"}
        modules = [
            sys.modules[name]
            for name in self.modules - by_value
            if name in sys.modules and not origin(name)
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(value))
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _imported(code: CodeType) -> list[str]:
    """Return the user's modules that a function imports when it runs, having imported them."""
    steps = (step for part in _nested(code) for step in dis.get_instructions(part))
    names = [step.argval for step in steps if step.opname == "IMPORT_NAME" and step.argval]
    for name in (local := [name for name in names if snapshot_module(name)]):
        with suppress(Exception):
            importlib.import_module(name)
    return local
