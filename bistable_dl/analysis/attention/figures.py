"""Figures of the alertness analysis, after figs. 2-6 of Maksimenko et al. 2017."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bistable_dl._viz.chart import COLOURS, INK, MUTED, Chart, look
from bistable_dl._viz.drawing import legend, name_ticks
from bistable_dl._viz.text import counted, p_text, shortened
from bistable_dl.analysis.attention import segments
from bistable_dl.analysis.attention.rhythms import BANDS
from bistable_dl.analysis.attention.segments import SEGMENTS, Alertness
from bistable_dl.analysis.class_means import over_subjects
from bistable_dl.analysis.t_tests import compare_levels, subject_means

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _p(value: float) -> str:
    return (
        f"p {p_text(value)}".replace("p <", "p < ").replace("p 0", "p = 0").replace("p 1", "p = 1")
    )


def _scenarios(result: Alertness) -> dict[str, np.ndarray]:
    members = {k: (result.subjects["scenario"] == k).to_numpy() for k in (1, 2)}
    return {str(k): rows for k, rows in members.items() if rows.any()}


def _scenario_title(name: str, rows: np.ndarray) -> str:
    return f"Scenario {name}, {counted(int(rows.sum()), 'subject')}"


def histogram_chart(result: Alertness) -> Chart:
    """L of each scenario's subjects, and where each subject lies against the two thresholds."""
    scenarios = _scenarios(result)
    means = [100 * over_subjects(result.histogram[rows])[0] for rows in scenarios.values()]

    def draw(figure: Figure) -> None:
        *grid, last = figure.subplots(1, len(scenarios) + 1, squeeze=False)[0]
        for axes, mean, (name, rows) in zip(grid, means, scenarios.items(), strict=True):
            edges = segments.TIME_EDGES, segments.FREQUENCY_EDGES
            image = axes.pcolormesh(*edges, mean, cmap="Blues", vmin=0, vmax=np.nanmax(means))
            axes.axvline(0, color=INK, linewidth=0.8)
            axes.set(title=_scenario_title(name, rows), xlabel="Time from the stimulus (s)")
        grid[0].set_ylabel("Dominant frequency (Hz)")
        figure.colorbar(image, ax=grid, label="Share of time (%)", pad=0.02)
        _thresholds(last, result)

    size = (3.1 * len(scenarios) + 3.9, 3.3)
    return Chart(name="histogram", title="The dominant frequency, L(f, t)", draw=draw, size=size)


def _thresholds(axes: Axes, result: Alertness) -> None:
    fall, rise = (100 * result.subjects[name].to_numpy() for name in ("alpha_fall", "beta_rise"))
    # A rise from no beta at all is infinite, and is drawn at the top.
    top = 2 * max(rise[np.isfinite(rise)].max(initial=0), 100)
    for name, rows in _scenarios(result).items():
        y = np.minimum(rise[rows], top)
        axes.scatter(fall[rows], y, s=18, label=f"Scenario {name}", **look(int(name) - 1))
    axes.axvline(100 * segments.ALPHA_FALL, color=MUTED, linestyle=":")
    axes.axhline(100 * segments.BETA_RISE, color=MUTED, linestyle=":")
    axes.set(title="Subjects, from I to II", xlabel="Alpha fall (%)", ylabel="Beta rise (%)")
    if top > 1000:
        axes.set_yscale("symlog", linthresh=100)
        axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(handletextpad=0.2, frameon=True, fancybox=False)


def coefficient_chart(result: Alertness) -> Chart:
    scenarios, tests = _scenarios(result), result.segment_tests()
    tests = tests[(tests["scope"] == "scenario") & (tests["first"] == "I")]
    p_values = tests.set_index(["name", "band"])["p"]

    def draw(figure: Figure) -> None:
        grid = figure.subplots(1, len(scenarios), sharey=True, squeeze=False)[0]
        for axes, (name, rows) in zip(grid, scenarios.items(), strict=True):
            handles = []
            for number, segment in enumerate(SEGMENTS):
                values = result.subjects.loc[rows, [f"f_{band}_{segment}" for band in BANDS]]
                x, mean, spread = (
                    np.arange(len(BANDS)) + 0.27 * (number - 1),
                    values.mean(),
                    values.std(),
                )
                handles.append(axes.bar(x, mean, 0.25, color=COLOURS[number]))
                axes.vlines(x, mean - spread, mean + spread, color=INK, linewidth=1)
            p = [p_values[name, band] for band in BANDS]
            labels = [
                f"{b}\n{_p(x)}" if np.isfinite(x) else b for b, x in zip(BANDS, p, strict=True)
            ]
            axes.set_xticks(range(len(BANDS)), labels)
            axes.set_title(_scenario_title(name, rows))
            axes.grid(axis="y")
        grid[0].set_ylabel("F")
        legend(figure, handles, ["I, before", "II, until the press", "III, after"])

    title = "F by segment, with standard deviations over subjects and the paired test of I and II"
    size = (3.4 * len(scenarios) + 2.2, 3.4)
    return Chart(name="coefficients", title=title, draw=draw, size=size)


def course_chart(result: Alertness, columns: Sequence[str]) -> Chart:
    """Each recording's running share and G, coloured by a column that is constant within each."""
    table = result.trials
    recordings = table.groupby(["subject", "recording"], sort=False)
    by = next((name for name in columns if recordings[name].nunique().max() == 1), None)
    groups = table[by].astype(str) if by else np.full(len(table), "")

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        lines = {}
        for number, (name, rows) in enumerate(table.groupby(groups)):
            rows = rows.assign(count=recordings.cumcount() + 1, share=100 * rows["running_share"])
            colour = look(number)["color"]
            for axes, value in ((left, "share"), (right, "g")):
                wide = rows.pivot(index="count", columns=["subject", "recording"], values=value)
                axes.plot(wide.index, wide, color=colour, alpha=0.25, linewidth=0.6)
                # The mean ends where half of the recordings have, or it would jump.
                mean = wide.mean(axis=1).where(2 * wide.count(axis=1) > wide.shape[1])
                (lines[name],) = axes.plot(wide.index, mean, color=colour, linewidth=2)
        left.set(xlabel="Stimulus", ylabel="Type-1 trials so far (%)", ylim=(-2, 102))
        right.set(xlabel="Stimulus", ylabel="G (s)")
        if by:
            legend(figure, list(lines.values()), list(lines), by)

    title = "Alertness through each recording, and the mean"
    return Chart(name="course", title=title, draw=draw, size=(9.4 if by else 8, 3.3))


def comparison_chart(result: Alertness, columns: Sequence[str]) -> Chart | None:
    """A point per subject and level, joined where a subject has several."""
    if not columns:
        return None
    table = result.with_type_1()
    measures = (("type_1", 100, "Type-1 trials (%)"), ("g_trial", 1, "G (s)"))

    def draw(figure: Figure) -> None:
        grid = figure.subplots(2, len(columns), sharey="row", squeeze=False)
        for row, (value, factor, label) in zip(grid, measures, strict=True):
            row[0].set_ylabel(label)
            for axes, column in zip(row, columns, strict=True):
                means = factor * subject_means(table, value, column)
                x = np.arange(means.shape[1])
                axes.plot(x, means.T, "o-", color=COLOURS[0], alpha=0.35, lw=0.7, markersize=3)
                axes.errorbar(x + 0.15, means.mean(), means.std(), fmt="s", color=INK, lw=1)
                name_ticks(axes, list(means), 2.2)
                axes.set(xlim=(-0.5, len(x) - 0.5), xlabel=shortened(column, 30))
                axes.grid(axis="y")
                tests = compare_levels(table, value, column)
                if len(tests) == 1 and np.isfinite(tests[0]["p"]):
                    axes.set_title(f"{tests[0]['test']}, {_p(tests[0]['p'])}")

    title = "Subjects' means, with their mean and standard deviation"
    size = (max(2.5 * len(columns), 4) + 0.8, 5.2)
    return Chart(name="comparisons", title=title, draw=draw, size=size)
