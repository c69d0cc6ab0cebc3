"""How a table is laid out in its file: encoding, separator, and the row with the header."""

from __future__ import annotations

import codecs
import csv
import io
import re
import statistics
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from bistable_dl.errors import InputError, listing
from bistable_dl.io.opened import check_fits, false_claim
from bistable_dl.io.tabular.column_roles import TIME, columns_like, is_known_column, split_unit
from bistable_dl.io.tabular.values import MISSING, clean, column_name, is_number

Row = tuple[int, list[str]]
"""A row's number in its file, from 1, and its cells."""

HEAD_BYTES = 2**20
HEAD_ROWS = 200
SHEET_ROWS = 2**20
SEPARATORS = ("\t", ";", "|", ",", " ")
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]|(?:[\x81-\x9f][\x40-\xfc]){3}"
)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Layout:
    """``names`` is the header, or empty when there is none; the data start at row ``first``."""

    names: list[str]
    first: int
    width: int
    separator: str = ""
    encoding: str = ""


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return start == b"PK\x03\x04"


def find_encoding(path: Path, given: str | None, whole: bool = True) -> str:
    """Return what the file marks, else what was given, else UTF-8 if it fits, else cp1252."""
    with path.open("rb") as file:
        chunk = file.read(HEAD_BYTES)
        if marked := next((name for mark, name in _MARKS.items() if chunk.startswith(mark)), None):
            return marked
        if given:
            return given
        even, odd = chunk[0:2000:2].count(0), chunk[1:2000:2].count(0)
        if max(even, odd) > min(len(chunk), 2000) / 8 and min(even, odd) < max(even, odd) / 4:
            return "utf-16-be" if even > odd else "utf-16-le"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while chunk:
                decoder.decode(chunk)
                chunk = file.read(HEAD_BYTES) if whole else b""
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def check_western(path: Path) -> None:
    """Refuse to assume cp1252 for bytes that look like another script, or like damaged UTF-8."""
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.isascii() and _NOT_WESTERN.search(line):
                raise InputError(
                    f"{path}, line {number} is neither valid UTF-8 nor Western European text. Set "
                    "data.encoding (such as cp1251, gbk or shift_jis), or save it again as UTF-8."
                )


def text_layout(path: Path, encoding: str) -> Layout:
    """Find the separator and the header from the start of a text file."""
    with path.open(encoding=encoding, errors="replace") as file:
        head = file.read(HEAD_BYTES)
    if len(head) == HEAD_BYTES and "\n" in head:
        head = head[: head.rindex("\n")]
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', head, re.IGNORECASE)
    for separator in [declared[1]] if declared else SEPARATORS:
        rows = _head(split_rows(io.StringIO(head), separator))
        later = [cells for _, cells in rows[len(rows) // 2 :]]
        if 2 * sum(len(cells) > 1 for cells in later) <= len(later):
            continue
        names, first, width = _header(rows)
        # Spaces separate nothing in a single column of phrases.
        if separator != " " or all(len(cells) == width for cells in later):
            return Layout(names, first, width, separator, encoding)
    rows = _head(split_rows(io.StringIO(head), "\t"))
    return Layout(*_header(rows), "\t", encoding)


def split_rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Yield every row that has content and is not a comment."""
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    while True:
        try:
            cells = [clean(cell) for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error:
            # Only a quote that never closes gets here; it is reported as a row that is too long.
            cells = ["an unclosed quote"] * 1000
        remark = cells and re.match(r"#(?!n/a)|sep=|%\s|```", cells[0], re.IGNORECASE)
        if any(cells) and not (remark and (separator == " " or not any(cells[1:]))):
            yield number, cells
        number = reader.line_num + 1


def workbook_rows(
    path: Path, sheet: str | int | None, notes: list[str], most: int | None = None
) -> list[Row]:
    """Return the rows of a worksheet as text, with formulas at their saved values."""
    import openpyxl

    with path.open("rb") as file:
        try:
            size = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
            if size > max(2**25, 100 * path.stat().st_size):
                raise false_claim(path, "a far larger workbook", size, path.stat().st_size)
            check_fits(path, 10 * size)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {page.title: _sheet_rows(page, most, size) for page in book.worksheets}
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{path} cannot be read as an .xlsx workbook: {error}.") from error
    if sheet is not None:
        named = [title for title in sheets if column_name(title) == column_name(sheet)]
        if not named and isinstance(sheet, int) and 1 <= sheet <= len(sheets):
            named = [list(sheets)[sheet - 1]]
        if not named:
            raise InputError(f"data.sheet={sheet!r} is not in {path}, which has {listing(sheets)}.")
        return sheets[named[0]]
    tables = [title for title, rows in sheets.items() if sum(len(row) > 1 for _, row in rows) > 1]
    if len(tables) > 1:
        raise InputError(f"{path} has tables on sheets {listing(tables)}. Name one in data.sheet.")
    title = tables[0] if tables else max(sheets, key=lambda title: len(sheets[title]))
    if sum(map(bool, sheets.values())) > 1:
        notes.append(f"Read the sheet {title!r}; data.sheet chooses another.")
    return sheets[title]


def _sheet_rows(page: Any, most: int | None, size: int) -> list[Row]:
    """Read a sheet that may claim any extent, in a time that follows from its ``size`` in bytes.

    openpyxl pads each row out to its last cell, even an empty one, so the width is found first.
    """

    def filled(count: int, width: int | None) -> Iterator[Row]:
        page.reset_dimensions()
        padded = page.iter_rows(max_col=width, values_only=True)
        for number, values in enumerate(islice(padded, count), 1):
            if number > SHEET_ROWS or number * (width or 0) > SHEET_ROWS * 20 + 10 * size:
                raise ValueError(
                    "it has a vast range that is nearly empty. Delete that, or use CSV"
                )
            if values.count(None) < len(values):
                cells = [_cell_text(value) for value in values]
                if _width(cells):
                    yield number, cells[: _width(cells)]

    head = list(filled(HEAD_ROWS, None))
    if most is not None and most <= HEAD_ROWS:
        return head
    width = max((len(cells) for _, cells in head), default=0) + 16
    return list(filled(most or SHEET_ROWS + 1, width))


def _cell_text(value: Any) -> str:
    text = "" if value is None else clean(str(value))
    # A fourth decimal keeps 1.234 from looking like a thousand.
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text


def rows_layout(rows: Sequence[Row]) -> Layout:
    return Layout(*_header(_head(rows)))


def _head(rows: Iterable[Row]) -> list[Row]:
    return list(islice(rows, HEAD_ROWS))


def _width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _header(rows: Sequence[Row]) -> tuple[list[str], int, int]:
    """Return the header's names, the first row of data, and the number of columns."""
    if not rows:
        return [], 1, 0
    filled = [sum(map(bool, cells)) for _, cells in rows]
    usual = statistics.median_low(filled[len(rows) // 2 :])
    best = _header_row([cells for _, cells in rows], [number for number, _ in rows], usual)
    if best is None:
        first = next(row[0] for row, count in zip(rows, filled, strict=True) if count >= usual)
        return [], first, max(_width(cells) for number, cells in rows if number >= first)
    names = rows[best][1][: _width(rows[best][1])]
    names[0] = names[0].lstrip("#% ")
    below = rows[best + 1][1] if best + 1 < len(rows) else []
    units = [split_unit(f"x ({cell.strip('()[]')})")[1] for cell in below]
    if below and all(
        u or c.lower().strip("-[]()") in MISSING for u, c in zip(units, below, strict=True)
    ):
        units += [None] * len(names)
        names = [f"{n} ({u})" if u else n for n, u in zip(names, units, strict=False)]
        best += 1
    first = rows[best + 1][0] if best + 1 < len(rows) else rows[best][0] + 1
    return names, first, len(names)


def _header_row(rows: Sequence[list[str]], numbers: Sequence[int], usual: int) -> int | None:
    """Return the row that looks most like a header, where data rows fill ``usual`` cells."""
    best, best_score = None, 0.0
    for index, cells in enumerate(rows[:60]):
        filled = [cell for cell in cells if cell]
        # One name may be blank, as above a column of row numbers.
        if len(filled) < max(usual - 1, min(usual, 2)):
            continue
        # A word that recurs in its column is a value, even if columns are often called that.
        others = [row for row in rows if row != cells]
        known = [
            cell
            for column, cell in enumerate(cells)
            if is_known_column(cell)
            and not any(row[column : column + 1] == [cell] for row in others)
        ]
        figures = [cell for cell in filled if is_number(cell) or cell.lower() in MISSING]
        counting = [[str(start + step) for step in range(len(figures))] for start in (0, 1)]
        if figures and not (known and len(figures) > 1 and figures in counting):
            if best_score > usual + 1:
                break
            continue
        score = float(len(filled) + len(known) + 3 * bool(columns_like(known, TIME)))
        after_blank = index and numbers[index] > numbers[index - 1] + 1
        above_numbers = any(map(is_number, rows[min(index + 1, len(rows) - 1)]))
        score += 1.5 * bool(after_blank and above_numbers)
        if score > best_score:
            best, best_score = index, score
    return best
