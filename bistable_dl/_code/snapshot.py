"""The text of a user's file and of the local modules that it imports, read at one moment."""

from __future__ import annotations

import ast
import importlib
import sys
import tokenize
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, NamedTuple

from bistable_dl._cache.hashing import digest
from bistable_dl._code.blame import CodeError
from bistable_dl._code.libraries import is_installed, is_library_name
from bistable_dl._code.syntax import essence, words

_IMPORTS_BY_NAME = {"import_module", "__import__", "lazy_loader", "pkgutil"}


class File(NamedTuple):
    """One module. A package without ``__init__.py`` has that path, and no text."""

    path: str
    text: str

    @property
    def is_package(self) -> bool:
        return Path(self.path).name == "__init__.py"


@dataclass(frozen=True)
class Snapshot:
    """``files`` by module name. ``entry`` is the module that the user named."""

    entry: str
    files: dict[str, File]

    @cached_property
    def key(self) -> str:
        return digest(self.files)[:12]

    def digest(self, module: str, name: str) -> str:
        """Digest what can affect ``name``, without comments, layout or the files' place."""
        # Another file may use anything in this one, if it imports it.
        shared = any(
            module.rpartition(".")[2] in words(ast.parse(file.text))
            for other, file in self.files.items()
            if other != module
        )
        own = essence(self.files[module].text, None if shared else name.partition(".")[0])
        package = module.partition(".")[0] + "."
        others = {
            other.removeprefix(package) if other + "." != package else "": text
            for other, file in self.files.items()
            if other != module and (text := essence(file.text))
        }
        return digest([name, own, others])

    def copies(self) -> dict[str, str]:
        """Return the texts by relative path, laid out so that they import each other."""
        return {
            name.replace(".", "/") + ("/__init__.py" if file.is_package else ".py"): file.text
            for name, file in self.files.items()
        }


def snapshot_file(path: Path) -> Snapshot:
    path = path.resolve()
    tree = _parse(_read(path))
    depth = max((n.level for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)), default=0)
    root = path.parent
    while (root / "__init__.py").is_file() and root != root.parent:
        root = root.parent
    if depth or path.name == "__init__.py":
        root = min(root, path.parents[min(depth, len(path.parents) - 1)])
        parts = path.with_suffix("").relative_to(root).parts
        name = ".".join(parts).removesuffix(".__init__")
        scan = _Scan([root, path.parent])
        for count in range(1, len(parts)):
            scan.add(".".join(parts[:count]), root.joinpath(*parts[:count], "__init__.py"))
    else:
        name = path.stem.replace(".", "_") + "_" * is_library_name(path.stem)
        scan = _Scan([path.parent, root])
    scan.add(name, path)
    return scan.finish(name)


def snapshot_module(name: str) -> Snapshot | None:
    """Return ``None`` for a library, or for a module that is not there."""
    if name.startswith("datamodules."):  # a checkout's folder, to which users add their own
        file = Path(__file__).parents[2].joinpath(*name.split(".")).with_suffix(".py")
        return snapshot_file(file) if file.is_file() and not is_installed(str(file)) else None
    if is_library_name(name):
        return None
    scan = _Scan([])
    scan.follow(name)
    return scan.finish(name) if name in scan.files else None


def _read(path: Path) -> File:
    if path.name == "__init__.py" and not path.exists():
        return File(str(path), "")
    try:
        with tokenize.open(path) as stream:
            return File(str(path), stream.read())
    except (OSError, SyntaxError, UnicodeError) as error:
        raise CodeError(f"{path} cannot be read as Python: {error}") from error


def _parse(file: File) -> ast.Module:
    try:
        return ast.parse(file.text, file.path)
    except (SyntaxError, ValueError) as error:
        line, text = getattr(error, "lineno", None), getattr(error, "text", None) or ""
        raise CodeError(
            f"{type(error).__name__}: {getattr(error, 'msg', error)}\n"
            f'  File "{file.path}", line {line}\n    {text.strip()}'
        ) from error


class _Scan:
    """Follows import statements as Python would, without running the modules."""

    def __init__(self, roots: Sequence[Path]) -> None:
        importlib.invalidate_caches()
        self.roots = [*map(str, roots), str(Path.cwd()), *sys.path]
        self.files: dict[str, File] = {}
        self._unread: list[str] = []
        self._absent: set[str] = set()

    def add(self, name: str, path: Path) -> None:
        if name not in self.files:
            self.files[name] = _read(path)
            self._unread.append(name)

    def follow(self, name: str) -> None:
        """Add a module and its parents, as far as they are local."""
        parent, _, last = name.rpartition(".")
        if parent:
            self.follow(parent)
        if name in self.files or name in self._absent:
            return
        spec = None
        if not parent and not is_library_name(name):
            spec = self._find_top(name)
        elif parent in self.files and self.files[parent].is_package:
            spec = PathFinder.find_spec(last, [str(Path(self.files[parent].path).parent)])
        origin = spec and spec.origin
        if spec and not origin and (folders := list(spec.submodule_search_locations or ())):
            origin = str(Path(folders[0]) / "__init__.py")
        if origin and origin.endswith(".py") and not is_installed(origin):
            self.add(name, Path(origin).resolve())
        else:
            self._absent.add(name)

    def _find_top(self, name: str) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, self.roots)
        if spec and spec.origin:
            return spec
        for finder in sys.meta_path:  # editable installs have finders of their own
            with suppress(Exception):
                if (found := finder.find_spec(name, None)) and found.origin:
                    return found
        return spec

    def finish(self, entry: str) -> Snapshot:
        while self._unread:
            name = self._unread.pop()
            file = self.files[name]
            tree = _parse(file)
            if added := _added_to_path(tree, file.path):
                self.roots[:0] = added
                self._absent.clear()
            package = name if file.is_package else name.rpartition(".")[0]
            for imported in _imports(tree, package):
                self.follow(imported)
            if words(tree) & _IMPORTS_BY_NAME:  # which module it takes shows only at run time
                folder = Path(file.path).parent
                for other in sorted(folder.rglob("*.py") if package else folder.glob("*.py")):
                    parts = other.relative_to(folder).with_suffix("").parts
                    dotted = ".".join([package, *parts]).removesuffix(".__init__")
                    self.follow(dotted.lstrip("."))
        return Snapshot(entry, dict(sorted(self.files.items())))


def _imports(tree: ast.Module, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = package.split(".") if node.level and package else []
            parts = parts[: len(parts) + 1 - node.level] + ([node.module] if node.module else [])
            yield from (".".join([*parts, alias.name]) for alias in node.names if parts)


def _added_to_path(tree: ast.Module, path: str) -> list[str]:
    """Return the folders that a file puts on ``sys.path``, by running just those lines."""
    edits = [node for node in tree.body if "sys.path." in ast.unparse(node)]
    edits = [node for node in edits if isinstance(node, ast.Expr | ast.If | ast.For)]
    if not edits:
        return []
    before = list(sys.path)
    names: dict[str, Any] = {"__file__": path, "__name__": "scanned"}
    try:
        for node in tree.body[: tree.body.index(edits[-1]) + 1]:
            modules = list(_imports(ast.Module([node], []), ""))
            standard = all(name.partition(".")[0] in sys.stdlib_module_names for name in modules)
            if standard and (modules or node in edits or isinstance(node, ast.Assign)):
                with suppress(Exception):
                    exec(compile(ast.Module([node], []), path, "exec"), names)
        return [str(folder) for folder in sys.path if folder not in before]
    finally:
        sys.path[:] = before
