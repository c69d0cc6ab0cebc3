"""``Chart``: a figure in the house style, rendered on demand and without pyplot."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl._cache.atomic import atomic_path
from bistable_dl._viz.text import capitalised, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, MUTED, AMBER = "#1c2430", "#66707f", "#a85a00"
# Okabe and Ito's colours come first, and stay apart under colour blindness; markers back them up.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6b4c9a", "#555555"),
    *("#999933", "#882255", "#a6761d", "#1a1a6e"),
)
MARKERS = "osD^vPX"

_STYLE: dict[Any, Any] = {
    # Users' names are drawn as they are: a dollar sign never starts a formula.
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bistable-dl",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans"],
    "text.color": INK,
    "axes.titlesize": 9,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#b9c0ca",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e9ecf0",
    "xtick.color": "#b9c0ca",
    "ytick.color": "#b9c0ca",
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.markersize": 5,
}


def look(series: int) -> dict[str, Any]:
    """Return the colour and marker of the n-th series."""
    return {"color": COLOURS[series % len(COLOURS)], "marker": MARKERS[series % len(MARKERS)]}


@dataclass(frozen=True, kw_only=True)
class Chart:
    """``draw`` fills a figure of ``size`` inches. ``marks`` are printed on the figure itself."""

    name: str
    title: str
    draw: Callable[[Figure], None]
    size: tuple[float, float] = (5.2, 3.4)
    caption: str = ""
    marks: Sequence[str] = ()

    def render(self, kind: str) -> bytes:
        """Return the content of an ``svg`` or ``png`` file."""
        import matplotlib.style
        from matplotlib.figure import Figure

        with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
            # An SVG keeps its text, and the viewer finds the glyphs that our font lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure = Figure(figsize=self.size, layout="constrained")
            self.draw(figure)
            title = textwrap.fill(printable(self.title), int(self.size[0] * 10.5))
            figure.suptitle(title, x=0.01, ha="left", size=10, weight="bold")
            if self.marks:
                marks = capitalised(", ".join(self.marks))
                figure.supxlabel(marks, x=0.99, ha="right", size=8.5, color=AMBER, weight="bold")
            file = io.BytesIO()
            metadata = {"Date": None} if kind == "svg" else None
            figure.savefig(file, format=kind, dpi=150, metadata=metadata)
        return file.getvalue()

    @cached_property
    def svg(self) -> bytes:
        return self.render("svg")

    def save(self, path: Path) -> Path:
        """Write the kind of file that the path's suffix names."""
        content = self.svg if path.suffix == ".svg" else self.render(path.suffix[1:])
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
        return path
