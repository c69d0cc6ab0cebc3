"""``Code``: a class, function or object that a user names or hands over."""

from __future__ import annotations

import copy
import dataclasses
import importlib
import inspect
import pickle
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

from bistable_dl._code.blame import CodeError, CodeNotGivenError, blaming, place
from bistable_dl._code.importing import import_snapshot, origin
from bistable_dl._code.libraries import OURS, is_own_module
from bistable_dl._code.live import Fingerprint
from bistable_dl._code.pins import made_so_far, snapshot_of
from bistable_dl._code.snapshot import Snapshot
from bistable_dl.errors import listing, suggestion

_SPEC = re.compile(r"(?P<place>.+\.py|[^\W\d][\w.]*):(?P<name>[^\W\d][\w.]*)")
_supplied: ContextVar[tuple[Code, ...]] = ContextVar("supplied", default=())


def is_code(value: object) -> bool:
    """Whether a value is text of the form ``FILE.py:Name`` or ``package.module:Name``."""
    return isinstance(value, str) and _SPEC.fullmatch(value) is not None


@contextmanager
def supplying(*codes: Code) -> Iterator[None]:
    """Let ``Code.recall`` answer with these, which the user has named."""
    token = _supplied.set(codes)
    try:
        yield
    finally:
        _supplied.reset(token)


class Code:
    """A user's class, function or object. Make one with ``Code.of``.

    It can be pickled, and runs in any process as it was when ``Code.of`` read it. ``name`` is the
    class's or function's, and ``str()`` gives what the user wrote.
    """

    name: str
    spec: str
    is_own = True
    """False for a library's, which counts by its name and has no text to keep."""

    @staticmethod
    def of(value: Any) -> Code:
        """Take ``FILE.py:Name``, ``package.module:Name`` or an object. This runs none of it."""
        if isinstance(value, Code):
            return value
        if isinstance(value, str):
            if not (parts := _SPEC.fullmatch(value)):
                raise CodeError(
                    f"{value!r} names no code. Write FILE.py:Name or package.module:Name, such as "
                    "my_net.py:MyNet."
                )
            made: dict[str, Code] = made_so_far()
            if value not in made and (snapshot := snapshot_of(parts["place"])):
                made[value] = _Source(value, snapshot, snapshot.entry, parts["name"])
            return made.setdefault(value, _Library(parts["place"], parts["name"]))
        if inspect.isclass(value) or inspect.isroutine(value):
            module, name = value.__module__, value.__qualname__
            with suppress(KeyError, AttributeError):
                if _attribute(sys.modules[module], name) is value:
                    if found := origin(module):
                        return _Source(f"{found[0].files[found[1]].path}:{name}", *found, name)
                    if not is_own_module(module):
                        return _Library(module, name)
        return _Live(value)

    @staticmethod
    def of_class(instance: object) -> Code | None:
        """Return the code of an object's class, or ``None`` if the class is one of ours."""
        kind = type(instance)
        return None if kind.__module__.partition(".")[0] in OURS else Code.of(kind)

    @staticmethod
    def recall(identity: Mapping[str, Any]) -> Code:
        """Return the code that a saved ``identity()`` stands for, if the user has supplied it.

        A saved file thus never causes an import. The code may have been edited since.
        """
        name = str(identity["name"]).rpartition(":")[2].rpartition(".")[2]
        named = [code for code in _supplied.get() if code.name == name]
        if not named:
            raise CodeNotGivenError(name if "digest" in identity else identity["name"])
        return next((code for code in named if code.identity() == identity), named[0])

    def load(self) -> Any:
        """Return the class, function or object. A file is imported on the first call."""
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        """Return ``name``, and for a user's own code its ``digest``."""
        raise NotImplementedError

    def copies(self) -> dict[str, str]:
        """Return the source, by relative path."""
        return {}

    def call(self, options: Mapping[str, Any] | None = None, /, **offered: Any) -> Any:
        """Call it with ``options``, and with those of ``offered`` that its signature names.

        An object that is already made, such as an estimator, is copied instead.
        """
        target = self.load()
        if not _is_factory(target):
            if options:
                raise CodeError(f"{self} is already made, so it takes no {listing(options)}.")
            return copy.deepcopy(target)
        arguments = self.arguments(options, offered)
        with self.blamed(always=True):
            return target(**arguments)

    def bind(self, options: Mapping[str, Any] | None = None, /, **offered: Any) -> Any:
        """As ``call``, but a function is only given its keywords, to be called later."""
        target = self.load()
        if not self.is_function:
            return self.call(options, **offered)
        arguments = self.arguments(options, offered, complete=False)
        return partial(target, **arguments) if arguments else target

    @property
    def is_function(self) -> bool:
        return _is_factory(self.load()) and not inspect.isclass(self.load())

    def beside(self, name: str) -> Any:
        """Return what ``name`` stands for in this code's module, or in a local one it imports."""
        made = self.load()
        made = made.func if isinstance(made, partial) else made
        module = str(getattr(made, "__module__", ""))
        package = f"{module.partition('.')[0]}." if origin(module) else None
        others = [x for key, x in list(sys.modules.items()) if package and key.startswith(package)]
        for each in (sys.modules.get(module), *others):
            if hasattr(each, name):
                return getattr(each, name)
        raise CodeError(f"It needs {name}, which is not in the same file as {self}.")

    def parameters(self) -> tuple[dict[str, bool], bool]:
        """Return each keyword with whether it is required, and whether any other is taken too."""
        target = self.load()
        # nn.Module's own signature says *args and **kwargs, and it refuses both.
        bare = getattr(target.__init__, "__module__", None) == "torch.nn.modules.module"
        if bare or not _is_factory(target):
            return {}, False
        try:
            parameters = list(inspect.signature(target).parameters.values())
        except (TypeError, ValueError):
            return {}, True
        named = {
            each.name: each.default is each.empty
            for each in parameters
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        }
        return named, any(each.kind is each.VAR_KEYWORD for each in parameters)

    def arguments(
        self, options: Mapping[str, Any] | None, offered: Mapping[str, Any], complete: bool = True
    ) -> dict[str, Any]:
        """Return the keywords of a call, refusing unknown ones and, if ``complete``, a lack."""
        if not isinstance(options, Mapping | None):
            raise CodeError(f"The options of {self} must be a mapping, such as {{width:32}}.")
        options = {key: copy.deepcopy(value) for key, value in (options or {}).items()}
        named, is_open = self.parameters()
        for key in options:
            if key not in named and not is_open:
                raise CodeError(
                    f"{self} has no argument {key!r}.{suggestion(key, named)} "
                    f"It takes: {listing(named)}.{self.where()}"
                )
        arguments = {key: value for key, value in offered.items() if key in named} | options
        lacking = [key for key, required in named.items() if required and key not in arguments]
        if complete and lacking:
            given = f" Arguments with these names are filled in: {listing(offered)}."
            raise CodeError(
                f"{self} needs {listing(lacking)}. Give a value under options, such as "
                f"options={{{lacking[0]}:...}}, or a default.{given if offered else ''}"
                + self.where()
            )
        return arguments

    def blamed(self, always: bool = False) -> Any:
        """Return a context in which an error from the user's lines becomes a ``CodeError``."""
        return blaming(str(self), always)

    def where(self, method: str = "__init__") -> str:
        """Return a line that points at a function, or at a class's method, to end a message."""
        target = self.load()
        function = target if inspect.isroutine(target) else getattr(target, method, None)
        code = getattr(function and inspect.unwrap(function), "__code__", None)
        if code is None or code.co_filename == "<string>" or not is_own_module(function.__module__):
            return ""
        return f"\n{place(code, code.co_firstlineno)}"

    def __plain__(self) -> str:
        return self.spec

    def __str__(self) -> str:
        return self.spec

    def __repr__(self) -> str:
        return f"Code({self.spec!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self is other or self.identity() == other.identity())

    def __hash__(self) -> int:
        return hash(self.name)

    def __deepcopy__(self, memo: object) -> Code:
        return self

    def _find(self, module: Any, path: str) -> Any:
        try:
            return _attribute(module, path)
        except AttributeError:
            names = [name for name, x in vars(module).items() if callable(x) and name[0] != "_"]
            own = [n for n in names if getattr(vars(module)[n], "__module__", 0) == module.__name__]
            raise CodeError(
                f"{self.spec.rpartition(':')[0]} has no {path}.{suggestion(path, names)} "
                f"It defines: {listing(own or names)}."
            ) from None


class _Source(Code):
    def __init__(self, spec: str, snapshot: Snapshot, module: str, path: str) -> None:
        self.spec, self.name = spec, path.rpartition(".")[2]
        self._snapshot, self._module, self._path = snapshot, module, path

    def load(self) -> Any:
        with self.blamed(always=True):
            return self._find(import_snapshot(self._snapshot, self._module), self._path)

    @cached_property
    def _digest(self) -> str:
        return self._snapshot.digest(self._module, self._path)

    def identity(self) -> dict[str, Any]:
        return {"name": self.name, "digest": self._digest}

    def copies(self) -> dict[str, str]:
        return self._snapshot.copies()


class _Library(Code):
    is_own = False

    def __init__(self, module: str, path: str) -> None:
        self.spec, self.name = f"{module}:{path}", path.rpartition(".")[2]
        self._module, self._path = module, path

    def load(self) -> Any:
        with self.blamed(always=True):
            return self._find(importlib.import_module(self._module), self._path)

    def identity(self) -> dict[str, Any]:
        return {"name": self.spec}


class _Live(Code):
    """Hashed anew on each request, since a notebook can change what its names stand for."""

    def __init__(self, value: Any, digest: str | None = None) -> None:
        inner = value.func if isinstance(value, partial) else value
        self.name = self.spec = getattr(inner, "__name__", type(inner).__name__).strip("<>")
        self._value, self._digest = value, digest

    def load(self) -> Any:
        return self._value

    def identity(self) -> dict[str, Any]:
        return {"name": self.name, "digest": self._digest or Fingerprint(self._value).digest}

    def copies(self) -> dict[str, str]:
        return Fingerprint(self._value).copies()

    def __reduce__(self) -> tuple[Any, ...]:
        walk = Fingerprint(self._value)
        try:
            return _received, (walk.pickled(self._value), self._digest or walk.digest)
        except Exception as error:
            raise CodeError(
                f"{self} cannot be sent to another process ({error}). Give the class and its "
                "options, or put it in a file and write FILE.py:Name."
            ) from error


def _received(pickled: bytes, digest: str) -> Code:
    return _Live(pickle.loads(pickled), digest)


def _attribute(holder: Any, path: str) -> Any:
    for name in path.split("."):
        holder = getattr(holder, name)
    return holder


def _is_factory(target: Any) -> bool:
    return inspect.isclass(target) or inspect.isroutine(target) or isinstance(target, partial)


def codes_in(value: Any, key: str = "") -> Iterator[tuple[str, Code]]:
    """Yield each ``Code`` in nested settings with its dotted key, and each class not of ours."""
    parts: Any = ()
    if isinstance(value, Code):
        yield key, value
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        if code := Code.of_class(value):
            yield key, code
        parts = [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, list | tuple):
        parts = enumerate(value)
    for name, part in parts:
        yield from codes_in(part, f"{key}.{name}".lstrip("."))
