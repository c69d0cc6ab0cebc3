"""MkDocs hooks: the README is the front page, and each package's exports get a reference page."""

import ast
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
STUBS = {
    ".".join(stub.parent.relative_to(ROOT).parts): stub
    for pattern in ("bistable_dl", "bistable_dl/*", "datamodules")
    for stub in sorted(ROOT.glob(f"{pattern}/__init__.pyi"))
    if not stub.parent.name.startswith("_")
}


def _reference(package: str, stub: Path) -> str:
    summary = ast.get_docstring(ast.parse(stub.with_suffix(".py").read_text(encoding="utf-8")))
    exports = sorted(
        (name.name, node.module)
        for node in ast.parse(stub.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ImportFrom)
        for name in node.names
    )
    parts = [f"# {package}", summary or "", f"Import these names from `{package}`."]
    return "\n\n".join(parts + [f"::: {package}.{module}.{name}" for name, module in exports])


def on_config(config: Any) -> None:
    config.nav.append({"Reference": [f"api/{package}.md" for package in STUBS]})


def on_files(files: Files, config: Any) -> None:
    pages = {f"api/{package}.md": _reference(package, stub) for package, stub in STUBS.items()}
    pages["index.md"] = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
