"""What the wavelet decoders' fits chose: how many features, and from which bands and regions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bistable_dl._viz import drawing
from bistable_dl._viz.chart import COLOURS, Chart
from bistable_dl._viz.text import file_stem, percent, printable, shortened
from bistable_dl._viz.text_table import Table
from bistable_dl.errors import InputError
from bistable_dl.features.atlas import LOBES, lobe
from bistable_dl.results.comparison.entry import run_marks
from bistable_dl.results.comparison.leaderboards import distinct_runs
from bistable_dl.results.outputs.sen.files import TOGETHER, decoder_names, split_by, write_files
from bistable_dl.results.run import Run
from bistable_dl.trials import Trials, natural_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TOP_REGIONS = 8
_VIEWS = {"from above": [0, 1], "from the right": [1, 2]}


def _fits(runs: Sequence[Run], key: str, value: str) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield the name and the details of each fold whose reduction is ``value`` and has ``key``."""
    runs = [
        run
        for run in distinct_runs(runs)
        if any(f.details.get("reduce") == value and key in f.details for f in run.folds)
    ]
    for run, name in zip(runs, decoder_names(runs), strict=True):
        column = split_by(run)
        conditions = run.predictions.groupby("fold")[column].first() if column else {}
        for fold in run.folds:
            condition = str(conditions.get(fold.index, TOGETHER))
            keys = {"decoder": name, "condition": condition, "seed": run.record["seed"]}
            yield keys | {"fold": fold.index}, fold.details


@dataclass(frozen=True, kw_only=True)
class KeptComponents:
    """The number of principal components that each fold kept (Sen et al.'s fig. 6).

    Parameters
    ----------
    title
        Stands above the table and the figure.
    """

    title: str = "Principal components kept"

    def write(
        self, runs: Sequence[Run], stem: Path, load_trials: Callable[[Run], Trials] | None = None
    ) -> list[Path]:
        rows = pd.DataFrame(
            keys | {"variance": details["variance"], "components": details["n_kept"]}
            for keys, details in _fits(runs, "n_kept", "pca")
        )
        if rows.empty:
            raise InputError("No fit used PCA. It takes a wavelet model with model.reduce=pca.")
        decoders = list(rows["decoder"].unique())
        conditions = sorted(set(rows["condition"]), key=lambda c: (c == TOGETHER, natural_key(c)))
        counts = rows.groupby(["decoder", "condition"])["components"].agg(list).to_dict()
        cells = [(d, c) for d in decoders for c in conditions if (d, c) in counts]

        def draw(figure: Figure) -> None:
            axes, width, handles = figure.subplots(), 0.8 / len(decoders), {}
            for decoder, condition in cells:
                number = decoders.index(decoder)
                line = {"color": COLOURS[number % len(COLOURS)]}
                handles[decoder] = axes.boxplot(
                    counts[decoder, condition],
                    positions=[conditions.index(condition) - 0.4 + width * (number + 0.5)],
                    widths=0.8 * width,
                    whis=(0, 100),
                    patch_artist=True,
                    boxprops={"facecolor": line["color"], "alpha": 0.55, "linewidth": 0},
                    medianprops=line | {"linewidth": 2},
                    whiskerprops=line,
                    capprops=line,
                )["boxes"][0]
            drawing.name_ticks(axes, conditions, 4.6)
            axes.set(ylabel="Components, over folds", ylim=(0, None))
            axes.grid(axis="y")
            drawing.legend(figure, list(handles.values()), list(handles))

        table = Table(
            title=self.title,
            header=["decoder", "condition", "fewest", "median", "most"],
            rows=[[*k, *(f"{q:g}" for q in np.quantile(counts[k], [0, 0.5, 1]))] for k in cells],
            labels=2,
        )
        size, marks = (5.4 + drawing.legend_width(decoders), 3.8), run_marks(runs)
        chart = Chart(name=stem.name, title=self.title, draw=draw, size=size, marks=marks)
        return write_files(stem, rows, marks, table, chart)


def region_shares(selected: pd.DataFrame) -> pd.Series:
    """Return each region's share of the selected features, largest first; F-ratios break ties."""
    totals = selected.groupby("region")["f_ratio"].agg(["size", "sum"])
    return totals.sort_values(["size", "sum"], ascending=False)["size"] / len(selected)


@dataclass(frozen=True, kw_only=True)
class SelectedSources:
    """The bands and regions of the source features with the largest F-ratios (figs. 8-10).

    The CSV file has every fit. Each decoder gets a picture, of its fits to all conditions
    together if there are any.

    Parameters
    ----------
    title
        Stands above the table and the figure.
    """

    title: str = "Selected source features"

    def write(
        self, runs: Sequence[Run], stem: Path, load_trials: Callable[[Run], Trials] | None = None
    ) -> list[Path]:
        fits = list(_fits(runs, "regions", "f_ratio"))
        if not fits:
            raise InputError(
                "No fit selected source features. It takes a wavelet model with "
                "model.features=source and model.reduce=auto or f_ratio."
            )
        selected = pd.DataFrame(
            keys
            | {"region": one["place"], "lobe": lobe(one["place"])}
            | {name: one[name] for name in ("band", "segment", "f_ratio")}
            for keys, details in fits
            for one in details["selected"]
        )
        marks, rows, charts = run_marks(runs), [], []
        for decoder, details in {keys["decoder"]: details for keys, details in fits}.items():
            own = selected[selected["decoder"] == decoder]
            own = own[own["condition"] == TOGETHER] if TOGETHER in set(own["condition"]) else own
            lobes = [name for name in LOBES if name in set(map(lobe, details["regions"]))]
            shares = {
                "band": own["band"].value_counts(True).reindex(details["bands"], fill_value=0),
                "lobe": own["lobe"].value_counts(True).reindex(lobes, fill_value=0),
                "region": region_shares(own).head(_TOP_REGIONS),
            }
            for kind, values in shares.items():
                rows += [[decoder, kind, str(k), percent(share)] for k, share in values.items()]
            chart = Chart(
                name=f"{stem.name}-{file_stem(decoder)}",
                title=f"{self.title}: {decoder}",
                draw=partial(_draw_selection, selected=own, shares=shares, details=details),
                size=(9.5, 5.9),
                marks=marks,
            )
            charts.append(chart)
        table = Table(
            title=self.title,
            header=["decoder", "by", "name", "share"],
            rows=rows,
            labels=3,
            note="In % of the features selected on training trials, over all folds.",
        )
        return write_files(stem, selected, marks, table, *charts)


def _draw_selection(
    figure: Figure,
    selected: pd.DataFrame,
    shares: Mapping[str, pd.Series],
    details: Mapping[str, Any],
) -> None:
    from scipy.spatial import ConvexHull

    from bistable_dl.features.beamformer import inner_skull

    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=[2, 3.2])[:, 0]
    for axes, (kind, values) in zip(upper.subplots(1, 3), shares.items(), strict=True):
        axes.barh(range(len(values)), 100 * values, color=COLOURS[0])
        axes.set_yticks(range(len(values)), [shortened(name, 26) for name in values.index])
        axes.set(xlabel=f"Share by {kind} (%)", ylim=(len(values) - 0.4, -0.6))
        axes.grid(axis="x")

    regions = pd.DataFrame(details["regions"]).T
    counts = pd.crosstab(selected["region"], selected["band"])
    counts = counts.reindex(index=regions.index, columns=details["bands"], fill_value=0)
    areas = 380 * counts / counts.to_numpy().max()
    panels = lower.subplots(2, len(details["bands"]), squeeze=False, height_ratios=[1.25, 1])
    for row, (view, plane) in zip(panels, _VIEWS.items(), strict=True):
        skull = inner_skull()[:, plane]
        outline = skull[ConvexHull(skull).vertices]
        for axes, band in zip(row, details["bands"], strict=True):
            _draw_head(axes, outline, regions[plane].to_numpy(), areas[band].to_numpy())
        row[0].set_ylabel(f"Seen {view}")
    for axes, band in zip(panels[0], details["bands"], strict=True):
        axes.set_title(printable(band))
        axes.set_xlabel("L            R", labelpad=0)
    note = "A circle's area is its region's share. Grey dots: all regions used."
    lower.supxlabel(note, size=8.5)


def _draw_head(axes: Axes, outline: Any, centres: Any, areas: Any) -> None:
    axes.fill(*outline.T, facecolor="#f1f3f6", edgecolor="#b9c0ca", linewidth=0.8)
    x, y = centres.T
    axes.scatter(x, y, s=3, color="#9aa3af", linewidths=0)
    axes.scatter(x, y, s=areas, color=COLOURS[5], alpha=0.6, linewidths=0, clip_on=False)
    axes.set(aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
