"""Scores within each condition and with all conditions together, as Sen et al. 2019 give them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bistable_dl._viz import drawing
from bistable_dl._viz.chart import Chart, look
from bistable_dl._viz.text import MISSING, metric_name, percent, printable, setting
from bistable_dl._viz.text_table import Table
from bistable_dl.errors import InputError, check_choice, check_number, listing
from bistable_dl.results.claims.verdict import ABOVE, NOT_SHOWN, NOT_TESTABLE, Verdict
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import run_marks
from bistable_dl.results.comparison.leaderboards import distinct_runs, grouped
from bistable_dl.results.outputs.sen.files import TOGETHER, decoder_names, split_by, write_files
from bistable_dl.results.outputs.verdicts import cell_verdicts, verdict_columns, verdict_note
from bistable_dl.results.run import Run
from bistable_dl.results.scores import METRICS, chance_threshold, score
from bistable_dl.trials import Trials, natural_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEAN = "mean of conditions"
_HEADINGS = ("margin", "above chance", "sens.", "spec.")
_SHORT = {ABOVE: "yes", NOT_SHOWN: "not shown", NOT_TESTABLE: NOT_TESTABLE}


def _scores(rows: pd.DataFrame, classes: Sequence[str]) -> dict[str, float]:
    scores = score(rows, classes)
    # With unequal classes, balanced accuracy is judged as if each were as small as the rarest.
    rarest = rows.groupby("label")["trial"].nunique().min()
    recalls = (rows["predicted"] == rows["label"]).groupby([rows["fold"], rows["label"]]).mean()
    return scores | {
        "fold_sd": recalls.groupby(level=0).mean().std(),
        "chance_threshold": chance_threshold(int(rarest) * len(classes), len(classes)),
    }


def _parts(run: Run, by: Sequence[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    rows, column = run.predictions, split_by(run)
    fixed = {}
    for key in (key for key in by if key not in rows):
        try:
            value = naming.lookup(run.config, key)
        except KeyError:
            raise InputError(
                f"{key!r} is neither a config key nor a column of the predictions "
                f"({listing(rows.columns, 30)})."
            ) from None
        fixed[key] = value if drawing.is_number(value) else setting(value)
    own = [key for key in by if key in rows]
    condition = rows[column].astype(str) if column else pd.Series(TOGETHER, rows.index)
    for (name, *values), part in rows.groupby([condition, *(rows[key] for key in own)]):
        yield {**fixed, **dict(zip(own, values, strict=True)), "condition": name}, part


def condition_scores(runs: Sequence[Run], by: Sequence[str], tested: bool = False) -> pd.DataFrame:
    """Return a row for each decoder, value of the keys ``by`` and condition; seeds are averaged.

    A run with ``protocol.within`` gives a row for each condition and one for their mean, with
    standard errors. Any other run gives one for all its trials together. With ``tested``, each
    row but the means has its ``Verdict`` in the column ``verdict``.
    """
    runs = [run for run in distinct_runs(runs) if len(run.predictions)]
    parts = [
        ({"decoder": name, **keys}, run, part)
        for run, name in zip(runs, decoder_names(runs, by), strict=True)
        for keys, part in _parts(run, by)
    ]
    rows = [keys | _scores(part, run.classes) for keys, run, part in parts]
    if not rows:
        raise InputError(f"No finished fold has a value of {listing(by)}.")
    keys = ["decoder", *by]
    table = pd.DataFrame(rows).groupby([*keys, "condition"], sort=False).mean().reset_index()
    if tested:
        cells = grouped(parts, lambda part: setting(part[0]))
        table["verdict"] = cell_verdicts([[part[1:] for part in cell] for cell in cells])
    apart = table[table["condition"] != TOGETHER].groupby(keys, sort=False)[list(METRICS)]
    means = apart.mean().join(apart.sem().add_suffix("_sem")).reset_index().assign(condition=MEAN)
    return pd.concat([table, means], ignore_index=True)


def _in_order(conditions: pd.Series) -> list[str]:
    return sorted(set(conditions), key=lambda c: (c == TOGETHER, c == MEAN, natural_key(c)))


@dataclass(frozen=True, kw_only=True)
class ConditionTable:
    """The layout of Sen et al.'s table 4: a row for each value of ``by`` and each condition.

    Parameters
    ----------
    by
        The config key, or column of the predictions, whose values are compared.
    title
        Stands above the table and the figure.
    """

    by: str = "model.features"
    title: str = "Scores by condition"

    def write(
        self, runs: Sequence[Run], stem: Path, load_trials: Callable[[Run], Trials] | None = None
    ) -> list[Path]:
        scores, marks = condition_scores(runs, [self.by], tested=True), run_marks(runs)
        scores["over_threshold"] = scores["balanced_accuracy"] - scores["chance_threshold"]
        equal = np.allclose(scores["accuracy"], scores["balanced_accuracy"])
        name = "accuracy" if equal else "balanced accuracy"
        decoders, values = list(scores["decoder"].unique()), list(scores[self.by].unique())
        conditions = _in_order(scores["condition"])
        cells = scores.set_index([self.by, "condition", "decoder"]).to_dict("index")

        def shown(cell: dict[str, Any] | None) -> list[str]:
            if cell is None:
                return [MISSING] * 5
            spread = f" ({percent(cell['fold_sd'])})" * bool(np.isfinite(cell["fold_sd"]))
            return [
                percent(cell["balanced_accuracy"]) + spread,
                percent(cell["over_threshold"], signed=True),
                _SHORT[cell["verdict"].label] if isinstance(cell["verdict"], Verdict) else MISSING,
                *(percent(cell[metric]) for metric in ("sensitivity", "specificity")),
            ]

        def draw(figure: Figure) -> None:
            panels = figure.subplots(1, len(decoders), squeeze=False, sharey=True)[0]
            for axes, decoder in zip(panels, decoders, strict=True):
                own = scores[scores["decoder"] == decoder]
                shares = own.pivot(index="condition", columns=self.by, values="balanced_accuracy")
                shares = shares.reindex(index=conditions, columns=values).rename_axis(index=None)
                image = drawing.heat_map(axes, shares, 1 / len(runs[0].classes), panel_width)
                axes.set_title(printable(decoder))
            figure.colorbar(image, ax=list(panels), label=drawing.score_label(name), aspect=25)

        verdicts = scores.pop("verdict").dropna()
        scores = scores.join(pd.DataFrame(map(verdict_columns, verdicts), verdicts.index))
        table = Table(
            title=self.title,
            header=[self.by, "condition"]
            + [h for d in decoders for h in (f"{d} {name}", *_HEADINGS)],
            rows=[
                [setting(value), condition]
                + [text for d in decoders for text in shown(cells.get((value, condition, d)))]
                for value in values
                for condition in conditions
            ],
            labels=2,
            note="In %, with the standard deviation over folds in brackets. Margin: points over "
            "the binomial threshold, as the paper gives them; that is no valid test. Sensitivity "
            f"is for {runs[0].classes[0]}. {verdict_note(list(verdicts))}",
        )
        panel_width = max(0.55 * len(values), 1.6)
        size = (2.6 + len(decoders) * (panel_width + 0.1), 1.5 + 0.27 * len(conditions))
        chart = Chart(name=stem.name, title=self.title, draw=draw, size=size, marks=marks)
        return write_files(stem, scores, marks, table, chart)


@dataclass(frozen=True, kw_only=True)
class ConditionCurves:
    """Scores against ``x``, a config key or a column of the predictions; a panel a metric.

    Parameters
    ----------
    x
        The key or column along the horizontal axis.
    metrics
        The scores to draw.
    label
        The axis's label. Default: ``x``.
    title
        Stands above the table and the figure.
    """

    x: str
    metrics: Sequence[str] = ("accuracy", "sensitivity", "specificity")
    label: str | None = None
    title: str = "Scores"

    def __post_init__(self) -> None:
        if isinstance(self.metrics, str) or not self.metrics:
            raise InputError(f"metrics={self.metrics!r} must be a list, such as [accuracy].")
        for metric in self.metrics:
            check_choice("metrics", metric, METRICS)

    def write(
        self, runs: Sequence[Run], stem: Path, load_trials: Callable[[Run], Trials] | None = None
    ) -> list[Path]:
        scores, marks = condition_scores(runs, [self.x]), run_marks(runs)
        overall = scores[scores["condition"].isin([MEAN, TOGETHER])]
        series = {f"{d}, {c}": own for (d, c), own in overall.groupby(["decoder", "condition"])}
        xs = list(overall[self.x].unique())
        numeric = all(map(drawing.is_number, xs))
        xs = sorted(xs) if numeric else xs
        curves = {name: own.set_index(self.x).reindex(xs) for name, own in series.items()}
        positions = np.array(xs if numeric else range(len(xs)), dtype=float)

        def draw(figure: Figure) -> None:
            panels = figure.subplots(1, len(self.metrics), squeeze=False, sharey=True)[0]
            for axes, metric in zip(panels, self.metrics, strict=True):
                handles = []
                for number, own in enumerate(curves.values()):
                    mean, error = 100 * own[metric], 100 * own[f"{metric}_sem"].astype(float)
                    handles += axes.plot(positions, mean, linewidth=1.5, **look(number))
                    band = {"color": look(number)["color"], "alpha": 0.13, "linewidth": 0}
                    axes.fill_between(positions, mean - error, mean + error, **band)
                drawing.chance_line(axes, 1 / len(runs[0].classes))
                step = 1 + len(xs) // 8
                axes.set_xticks(positions[::step], [setting(x) for x in xs[::step]])
                axes.set(xlabel=self.label or self.x, ylabel=drawing.score_label(metric))
                axes.grid(axis="y")
            drawing.legend(figure, handles, list(curves))

        table = Table(
            title=self.title,
            header=["decoder", "score", *map(setting, xs)],
            rows=[
                [name, metric_name(metric), *map(percent, own[metric])]
                for name, own in curves.items()
                for metric in self.metrics
            ],
            labels=2,
            note=f"In %. Columns: {self.label or self.x}.",
        )
        width = 1.4 + 2.3 * len(self.metrics) + drawing.legend_width(list(curves))
        chart = Chart(name=stem.name, title=self.title, draw=draw, size=(width, 3.2), marks=marks)
        return write_files(stem, scores, marks, table, chart)


@dataclass(frozen=True, eq=False)
class _Fused(Run):
    """The left hemisphere's run, with its probabilities mixed with the right's at each weight."""

    right: Run
    weights: Sequence[float]

    @cached_property
    def predictions(self) -> pd.DataFrame:
        columns = [f"p_{name}" for name in self.classes]
        other = self.right.predictions[["fold", "trial", *columns]]
        both = Run(self.path, self.record).predictions.merge(
            other, on=["fold", "trial"], suffixes=("", " right")
        )
        left, right = both[columns].to_numpy(), both[[f"{c} right" for c in columns]].to_numpy()
        parts = []
        for weight in self.weights:
            mixed = weight * left + (1 - weight) * right  # eq. 4
            predicted = np.array(self.classes)[mixed.argmax(axis=1)]
            probabilities = dict(zip(columns, mixed.T, strict=True))
            parts.append(both.assign(left_weight=weight, predicted=predicted, **probabilities))
        return pd.concat(parts, ignore_index=True)


@dataclass(frozen=True, kw_only=True)
class FusionCurves:
    """Accuracy against the left hemisphere's weight, from runs of ``model.features=left,right``.

    Each point is what ``model.features=fused`` gives at that weight, without fitting again.

    Parameters
    ----------
    steps
        The number of equal steps from weight 0 to 1.
    title
        Stands above the table and the figure.
    """

    steps: int = 10
    title: str = "Fusing the hemispheres' scores"

    def __post_init__(self) -> None:
        check_number("steps", self.steps, at_least=1, integer=True)

    def write(
        self, runs: Sequence[Run], stem: Path, load_trials: Callable[[Run], Trials] | None = None
    ) -> list[Path]:
        def all_but_side(run: Run) -> str:
            return setting(
                [naming.flatten(run.config) | {"model.features": ""}, run.record["seed"]]
            )

        weights, fused = np.linspace(0, 1, self.steps + 1).round(6).tolist(), []
        for pair in grouped(runs, all_but_side):
            sides = {run.config["model"].get("features"): run for run in pair}
            if "left" in sides and "right" in sides:
                left, right = sides["left"], sides["right"]
                record = left.record | {"complete": left.complete and right.complete}
                fused.append(_Fused(left.path, record, right, weights))
        if not fused:
            raise InputError("Fusion needs the results of both model.features=left,right.")
        label = "Weight of the left hemisphere"
        curves = ConditionCurves(
            x="left_weight", metrics=["accuracy"], label=label, title=self.title
        )
        return curves.write(fused, stem)
