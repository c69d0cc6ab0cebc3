"""What of a source file can change a result."""

import ast
import re
from functools import lru_cache

_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
# With these a file can reach a definition without writing its name.
_REFLECTION = {
    *("globals", "vars", "locals", "eval", "exec", "modules", "__import__", "import_module"),
    *("__subclasses__", "__init_subclass__", "metaclass", "__globals__", "getmembers"),
}


def words(node: ast.AST) -> set[str]:
    """Return every name that a piece of code mentions, also as a whole string."""
    found = set()
    for part in ast.walk(node):
        for field in ("id", "attr", "module", "name", "arg", "value"):
            text = getattr(part, field, None)
            if isinstance(text, str) and re.fullmatch(r"[\w.]+", text):
                found.update(text.split("."))
    return found


@lru_cache(maxsize=1024)
def essence(text: str, name: str | None = None) -> str:
    """Return the code without comments, docstrings, layout and its ``__main__`` block.

    Given a ``name``, the functions, classes and imports that it cannot reach are left out too,
    so that adding a network to a file does not refit the others.
    """
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [line for line in body if not _does_nothing(line)]
    if name is not None and not _reflects(tree):
        tree.body = _reachable(tree.body, name)
    return ast.unparse(tree).strip()


def _reflects(tree: ast.Module) -> bool:
    for node in ast.walk(tree):
        # A network's .eval() and .modules() are not Python's.
        if isinstance(node, ast.Attribute) and node.attr in ("eval", "modules"):
            if ast.unparse(node) == "sys.modules":
                return True
        elif _REFLECTION & {getattr(node, f, None) for f in ("id", "attr", "name", "arg")}:
            return True
    return False


def _does_nothing(line: ast.AST) -> bool:
    if isinstance(line, ast.If):
        return ast.unparse(line.test) == "__name__ == '__main__'" and not line.orelse
    return isinstance(line, ast.Pass) or (
        isinstance(line, ast.Expr) and isinstance(line.value, ast.Constant)
    )


def _reachable(body: list[ast.stmt], name: str) -> list[ast.stmt]:
    imports: list[ast.stmt] = []
    for line in body:  # one name a line, so that each can go alone
        if isinstance(line, ast.Import):
            imports += [ast.Import([alias]) for alias in line.names]
        elif isinstance(line, ast.ImportFrom):
            imports += [ast.ImportFrom(line.module, [alias], line.level) for alias in line.names]
        else:
            imports.append(line)
    lines = [(line, _only_binds(line)) for line in imports]
    needed, count = {name, None}, 0
    while count != len(needed):
        count = len(needed)
        kept = [line for line, bound in lines if bound in needed]
        needed = needed.union(*map(words, kept))
    return kept


def _only_binds(line: ast.stmt) -> str | None:
    """Return the name that a statement defines, if that is all that it does."""
    if isinstance(line, _Definition):
        # A decorator may register what it is given.
        harmless = all("dataclass" in words(each) for each in line.decorator_list)
        return line.name if harmless else None
    if isinstance(line, ast.Import | ast.ImportFrom):
        alias = line.names[0]
        if alias.name != "*" and getattr(line, "module", None) != "__future__":
            return alias.asname or alias.name.partition(".")[0]
    return None
