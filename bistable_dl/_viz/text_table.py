"""A formatted table that reads the same on a page, in a terminal and in LaTeX."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bistable_dl._viz.text import MISSING, latex, printable


@dataclass(frozen=True, kw_only=True)
class Table:
    """Cells are plain text. The first ``labels`` columns are set left, and the others right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    note: str = ""

    def without_empty_columns(self) -> "Table":
        """Leave out the columns of numbers that no row has a value in."""
        kept = [
            column
            for column in range(len(self.header))
            if column < self.labels or any(row[column] != MISSING for row in self.rows)
        ]
        header, *rows = ([row[column] for column in kept] for row in [self.header, *self.rows])
        return replace(self, header=header, rows=rows)

    def to_latex(self) -> str:
        """Return a ``table`` environment; it needs the ``booktabs`` package."""
        caption = f"{self.title.rstrip('.')}. {self.note}".strip()
        alignment = "l" * self.labels + "r" * (len(self.header) - self.labels)

        def line(cells: Sequence[str]) -> str:
            return "    " + " & ".join(map(latex, cells)) + r" \\"

        lines = [
            r"\begin{table}  % needs \usepackage{booktabs}",
            r"  \centering",
            rf"  \caption{{{latex(caption)}}}",
            rf"  \begin{{tabular}}{{{alignment}}}",
            r"    \toprule",
            line(self.header),
            r"    \midrule",
            *map(line, self.rows),
            r"    \bottomrule",
            r"  \end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def to_text(self) -> str:
        """Return the title, the aligned cells and the note."""
        rows = [[printable(cell) for cell in row] for row in [self.header, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if column < self.labels else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        ]
        return "\n".join(filter(None, [printable(self.title), *lines, printable(self.note)]))
