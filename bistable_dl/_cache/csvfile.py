"""CSV tables in which a user's text cannot become a spreadsheet formula."""

import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from bistable_dl._cache.atomic import write_text

# Leading apostrophes count too, so that removing one always restores the original.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def escape(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def _unescape(cell: Any) -> Any:
    quoted = isinstance(cell, str) and cell.startswith("'") and _FORMULA.match(cell)
    return cell[1:] if quoted else cell


def _map_text(table: pd.DataFrame, change: Any) -> pd.DataFrame:
    table = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(change)
    return table.rename(columns=change)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write atomically, with an apostrophe before any text that would start a formula."""
    write_text(path, _map_text(table, escape).to_csv(index=False, lineterminator="\r\n"))


def read_csv(path: Path, text: Iterable[str] = ()) -> pd.DataFrame:
    """Undo ``write_csv``. The ``text`` columns stay text, so ``01`` and ``None`` survive."""
    text, content = list(text), path.read_bytes()
    table = pd.read_csv(
        io.BytesIO(content),
        dtype={escape(name): str for name in text},
        keep_default_na=False,
        na_values=[""],
        low_memory=False,
    )
    if b"'" in content:
        table = _map_text(table, _unescape)
    for name in table.columns.intersection(text):
        table[name] = table[name].astype("str").fillna("")
    return table
