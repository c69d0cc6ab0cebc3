"""The one reader of CSV, TSV and xlsx tables, as people and spreadsheets save them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.clocks import DAY
from bistable_dl.io.opened import check_fits
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.tabular import layout as table_layout
from bistable_dl.io.tabular import programs
from bistable_dl.io.tabular import values as cells
from bistable_dl.io.tabular.layout import Layout, Row

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".log")
# Above this size, a plain table of numbers is worth handing to pandas' parser.
LARGE_BYTES = 2**18
# What devices call their spare columns, all alike.
_SPARE = re.compile(r"(not[ _]used|unused|other|reserved|spare|aux|empty|n/?a)", re.IGNORECASE)


def read_table(
    path: Path,
    options: ReadOptions | None = None,
    notes: list[str] | None = None,
    *,
    keep_case: bool = False,
) -> pd.DataFrame:
    """Read a table, whatever its encoding, separator, decimal mark and title rows.

    The index is each row's number in the file. Columns are numbers where every cell is one, and
    otherwise text, so ``None`` stays an answer and ``01`` an id. Their names are in lower case
    with underscores, unless ``keep_case``. Assumptions are appended to ``notes``.
    """
    options, notes = options or ReadOptions(), [] if notes is None else notes
    try:
        if table_layout.is_workbook(path):
            rows = table_layout.workbook_rows(path, options.sheet, notes)
            table = _from_rows(path, table_layout.rows_layout(rows), rows, options, notes)
        else:
            table = _from_text(path, options, notes)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except UnicodeError as error:
        raise InputError(
            f"{path} is not text in the expected encoding ({error}). Set data.encoding, such as "
            "cp1251 or shift_jis, or save it as UTF-8."
        ) from error
    names = list(table.columns) if keep_case else [cells.column_name(name) for name in table]
    seen = Counter[str]()
    for index, name in enumerate(list(names)):
        seen[name] += 1
        if seen[name] > 1 and not _SPARE.fullmatch(name):
            raise InputError(f"{path} has two columns called {name!r}. Rename one.")
        names[index] += f" {seen[name]}" * (seen[name] > 1)
    return table.set_axis(names, axis=1)


def numbers(table: pd.DataFrame, column: str, path: Any, *, times: bool = False) -> NDArray[Any]:
    """Return a column as floats, NaN where blank, or name the cell that is not a number."""
    values = table[column]
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float)
    found: dict[Any, float | None] = {}
    for row, text in values.dropna().drop_duplicates().items():
        text = str(text)
        number = np.nan if text.lower() in cells.NO_NUMBER else _either_way(text)
        found[text] = cells.as_seconds(text) if number is None and times else number
        if found[text] is None:
            dated = times and re.match(r"\d+[-/.]\d+[-/.]\d+", text)
            advice = "Write dates as 2024-03-01 12:00:00" if dated else "Correct it, or write n/a"
            raise InputError(
                f"{path}, row {row}, column {column}: {text!r} is not a number. {advice}."
            )
    parsed = values.astype(object).map(found).to_numpy(float)
    return _past_midnight(parsed) if any(":" in text for text in found) else parsed


def _past_midnight(seconds: NDArray[Any]) -> NDArray[Any]:
    """Keep times of day running where they start again from 00:00."""
    known = pd.Series(seconds).ffill()
    wraps = (known.diff() < -DAY / 2) & (known.shift() < DAY)
    return np.asarray(seconds + DAY * wraps.cumsum().to_numpy())


def _either_way(text: str) -> float | None:
    number = cells.as_number(text, "point")
    return cells.as_number(text, "comma") if number is None else number


def _from_text(path: Path, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    check_fits(path, 4 * path.stat().st_size)
    encoding = table_layout.find_encoding(path, options.encoding)
    if encoding == "cp1252" and options.encoding is None:
        table_layout.check_western(path)
        notes.append("A table is not UTF-8, and was read as cp1252; data.encoding names another.")
    with path.open(encoding=encoding) as file:
        if programs.is_special(first := file.readline(1000)):
            return _from_rows(path, *programs.special_rows([first, *file]), options, notes)
    layout = table_layout.text_layout(path, encoding)
    if path.stat().st_size > LARGE_BYTES:
        if (table := _from_plain_text(path, layout, options, notes)) is not None:
            return table
        check_fits(path, 20 * path.stat().st_size)
    with path.open(encoding=encoding) as file:
        rows = list(table_layout.split_rows(file, layout.separator))
    return _from_rows(path, layout, rows, options, notes)


def _from_plain_text(
    path: Path, layout: Layout, options: ReadOptions, notes: list[str]
) -> pd.DataFrame | None:
    """Let pandas parse a table of mostly fractions; ``None`` if it needs a closer reading."""
    with path.open(encoding=layout.encoding) as file:
        lines = file.readlines(2**16)
    head = [row for n, row in table_layout.split_rows(lines, layout.separator) if n >= layout.first]
    marks = cells.decimal_marks(cell for row in head for cell in row)
    # Columns that do not plainly hold numbers, such as markers and ids, are typed by _typed.
    columns = list(zip(*(row + [""] * layout.width for row in head), strict=False))[: layout.width]
    texts = [
        index
        for index, column in enumerate(columns)
        if not all(re.fullmatch(r"-?(0|[1-9]\d*)([.,]\d+)?([eE][-+]?\d+)?", c) for c in column)
    ]
    decimal = options.decimal or ("comma" if marks == {"comma"} else "point")
    if not head or 2 * len(texts) > layout.width or (decimal == "comma" == layout.separator):
        return None
    try:
        table = pd.read_csv(
            path,
            sep=r"\s+" if layout.separator == " " else layout.separator,
            encoding=layout.encoding,
            header=None,
            skiprows=layout.first - 1,
            skip_blank_lines=False,
            skipinitialspace=True,
            decimal="," if decimal == "comma" else ".",
            dtype={i: str if i in texts else float for i in range(layout.width)},
            keep_default_na=False,
            na_values=["", "n/a", "NaN", "nan", "NA"],
        )
    except ValueError:
        return None
    if table.shape[1] < layout.width or table.iloc[:, layout.width :].notna().any(axis=None):
        return None
    table = table.iloc[:, : layout.width].set_axis(table.index + layout.first).dropna(how="all")
    names = _names(layout)
    for index in texts:
        column = table[index].fillna("").map(cells.clean).rename(names[index])
        table[index] = _typed(path, column, marks, layout, options, notes)
    return table.set_axis(names, axis=1)


def _names(layout: Layout) -> list[str]:
    names = layout.names or [""] * layout.width
    return [name or f"column_{index}" for index, name in enumerate(names, 1)]


def _from_rows(
    path: Path, layout: Layout, rows: Sequence[Row], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    if not layout.width:
        raise InputError(f"{path} is empty. A table needs a header and rows.")
    body = {}
    for number, row in rows:
        if number < layout.first or row[: layout.width] == layout.names:
            continue
        if any(row[layout.width :]):
            raise InputError(
                f"{path}, row {number} has more cells than the {layout.width} in the header. Look "
                f"for an unclosed quote, a column without a name, or an unquoted "
                f"{layout.separator or ','!r} inside a cell."
            )
        body[number] = (row + [""] * layout.width)[: layout.width]
    text = pd.DataFrame(list(body.values()), list(body), _names(layout), dtype=object)
    marks = cells.decimal_marks(pd.unique(text.to_numpy().ravel()))
    columns = [
        _typed(path, text.iloc[:, index], marks, layout, options, notes)
        for index in range(layout.width)
        if (layout.names and layout.names[index]) or text.iloc[:, index].any()
    ]
    return pd.concat(columns, axis=1)


def _typed(
    path: Path,
    column: pd.Series,
    marks: set[str],
    layout: Layout,
    options: ReadOptions,
    notes: list[str],
) -> pd.Series:
    """Turn a column of text into numbers or flags, if all its cells are."""
    texts = [text for text in column.unique() if text.lower() not in cells.MISSING]
    as_text = column.astype(object).where(column.isin(texts))
    if texts and {text.lower() for text in texts} <= {"true", "false"}:
        return as_text.map({text: text.lower() == "true" for text in texts})
    words = [text for text in texts if text.lower() not in cells.NO_NUMBER]
    wrong = [text for text in words if _either_way(text) is None]
    if wrong and 5 * column.isin(wrong).sum() <= column.isin(words).sum():
        row = column.index[column == wrong[0]][0]
        notes.append(
            f"{path.name}, row {row}, column {column.name}: {wrong[0]!r} is not a number, so the "
            "column is read as text."
        )
    if wrong:
        return _one_spelling(path, as_text, notes)
    if (texts and not words) or any(re.fullmatch(r"0\d+|\d{16,}", w) for w in words):
        return as_text
    decimal = options.decimal or _decimal(path, column, words, marks, layout.separator)
    values = {text: cells.as_number(text, decimal) for text in words}
    values = {text: _either_way(text) if x is None else x for text, x in values.items()}
    typed = as_text.map(values).astype(float)
    whole = typed.notna().all() and (typed % 1 == 0).all() and (typed.abs() < 2**53).all()
    return typed.astype("int64") if whole else typed


def _one_spelling(path: Path, column: pd.Series, notes: list[str]) -> pd.Series:
    """Make ``Left`` and ``left.`` the column's usual ``left``. Single letters keep their case."""
    usual: dict[str, str] = {}
    changes = {
        text: spelled
        for text in column.value_counts().index
        if len(text) > 2 and (spelled := usual.setdefault(text.lower().rstrip("."), text)) != text
    }
    if changes:
        told = listing((f"{text!r} as {spelled!r}" for text, spelled in changes.items()), 5)
        notes.append(f"{path.name}, column {column.name}: read {told}.")
    return column.replace(changes)


def _decimal(
    path: Path, column: pd.Series, words: Sequence[str], marks: set[str], separator: str
) -> str:
    """Settle what ``1,234`` and ``1.234`` mean in a column, or ask."""
    if len(own := cells.decimal_marks(words)) == 1:
        return own.pop()
    unsure = [w for w in words if re.search("[.,]", w) and not cells.decimal_marks([w])]
    if not unsure:
        return "point"
    written = {"comma" if "," in word else "point" for word in unsure}
    usual = marks or {"point", "comma" if separator == ";" else "point"}
    if len(written) == 1 and written <= usual and not own:
        return written.pop()
    row = column.index[column == unsure[0]][0]
    raise InputError(
        f"{path}, row {row}, column {column.name}: {unsure[0]!r} may be a fraction or have a "
        "thousands separator. Set data.decimal=point or data.decimal=comma."
    )
