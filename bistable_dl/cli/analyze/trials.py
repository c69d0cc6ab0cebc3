"""The analyses of trials: ERPs, spectra and alertness."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bistable_dl._viz.text import number, p_text, printable
from bistable_dl.analysis import alertness, class_figures, erp, spectra
from bistable_dl.analysis.attention import figures
from bistable_dl.analysis.attention.rhythms import OCCIPITAL
from bistable_dl.analysis.attention.segments import Alertness, comparable_columns
from bistable_dl.analysis.evoked import Window
from bistable_dl.analysis.scalp import signal_unit
from bistable_dl.cli.analyze.output import Output
from bistable_dl.cli.console import progress_bar, say
from bistable_dl.errors import InputError, listing
from bistable_dl.io.channels import resolve_channels
from bistable_dl.trials import Trials


def _occipital(output: Output, trials: Trials) -> list[str]:
    """The papers' channels, unless ``data.channels`` was set by the user."""
    if output.sets_channels or trials.n_chans <= len(OCCIPITAL):
        return trials.ch_names
    if set(OCCIPITAL) <= set(trials.ch_names):
        return list(OCCIPITAL)
    try:
        return resolve_channels(trials.info, "occipital")
    except InputError as error:
        raise InputError(
            f"This analysis uses {listing(OCCIPITAL)}, and the study has "
            f"{listing(trials.ch_names, 70)}. Choose from those with 'data.channels=[...]'."
        ) from error


def _note_missing_classes(output: Output, trials: Trials, counts: np.ndarray) -> None:
    if lacking := [s for s, row in zip(trials.subjects, counts, strict=True) if not row.all()]:
        output.note(f"Subjects {listing(lacking)} lack a class, so they have no difference.")


def run_erp(output: Output, windows: Sequence[Window] | None) -> None:
    trials = output.trials()
    result = erp(trials, windows=windows)
    _note_missing_classes(output, trials, result.counts)
    unit, shown_unit, factor = signal_unit(trials.info)
    output.table("erp", result.table().assign(unit=unit))
    output.table("erp_windows", result.windows.assign(unit=unit))
    maps = class_figures.erp_maps(result, trials.info)
    if maps is None:
        output.note("No scalp maps: they need three channels whose positions are known.")
    output.figures([class_figures.erp_curves(result, trials.info), maps])
    if len(result.windows):
        say("The largest difference in each window:")
        rows = result.windows.dropna(subset="difference")
        rows = rows.sort_values("difference", key=np.abs, ascending=False)
        for row in rows.drop_duplicates(["second", "start", "end"]).sort_index().itertuples():
            say(
                printable(
                    f"  {row.start:g} to {row.end:g} s, {row.first} - {row.second}: "
                    f"{number(factor * row.difference, '+.2f')} {shown_unit} at {row.channel} "
                    f"({row.test}, Holm p {p_text(row.p_holm)})"
                )
            )


def run_spectra(output: Output, fmin: float, fmax: float, normalization: str) -> None:
    trials = output.trials()
    with progress_bar("Wavelet spectra") as progress:
        result = spectra(
            trials,
            channels=_occipital(output, trials),
            fmin=fmin,
            fmax=fmax,
            normalization=normalization,
            progress=progress,
        )
    _note_missing_classes(output, trials, result.counts)
    unit, differences = f"({signal_unit(trials.info)[0]})^2", result.differences()
    output.table("spectra", result.table().assign(unit=unit))
    output.table("spectra_subjects", result.subject_table().assign(unit=unit))
    output.table("spectra_difference", differences)
    maps = class_figures.spectra_maps(result, trials.info)
    output.figures([maps, class_figures.spectra_differences(result)])
    for other in result.classes[1:]:
        values = differences["normalised"][differences["second"] == other]
        mean, low, high = (number(x, "+.3f") for x in values.agg(["mean", "min", "max"]))
        spread = f" (subjects: {low} to {high})" if len(values) > 1 else ""
        say(printable(f"Normalised difference, {result.classes[0]} - {other}: {mean}{spread}"))


def run_alertness(
    output: Output, compare: Sequence[str] | None, reaction_time: str | None, normalization: str
) -> None:
    trials = output.trials()
    columns = comparable_columns(trials.table, compare)
    with progress_bar("Wavelet spectra") as progress:
        result = alertness(
            trials,
            channels=_occipital(output, trials),
            reaction_time=reaction_time,
            normalization=normalization,
            progress=progress,
        )
    if result.trials["type"].isna().all():
        raise InputError("No trial has a type: all are flat, or answered after data.tmax.")
    for column, loss in (("f_alpha_II", "no type"), ("f_alpha_III", "no segment III")):
        if count := result.trials[column].isna().sum():
            output.note(f"{count} trials have {loss}: they are flat, or data.tmax is too early.")
    if reaction_time is None and trials.table.get("reaction_time", pd.Series()).isna().all():
        output.note("No reaction times, so segment II is 1 s long. data.stimulus pairs presses.")
    comparisons = result.compare(columns)
    output.table("trials", result.trials)
    output.table("subjects", result.subjects)
    output.table("histogram", result.histogram_table())
    output.table("segment_tests", result.segment_tests())
    output.table("comparisons", comparisons)
    output.figures(
        [
            figures.histogram_chart(result),
            figures.coefficient_chart(result),
            figures.course_chart(result, columns),
            figures.comparison_chart(result, columns),
        ]
    )
    _summarise_alertness(result, comparisons)


def _summarise_alertness(result: Alertness, comparisons: pd.DataFrame) -> None:
    subjects = result.subjects
    say(
        f"At {listing(result.ch_names, 8)}: {subjects['type_1_share'].mean():.1%} of trials are "
        f"type 1, and {(subjects['scenario'] == 1).sum()} of {len(subjects)} subjects follow "
        "scenario 1."
    )
    for row in comparisons.itertuples():
        name, form = ("type 1", ".1%") if row.value == "type_1" else ("G", ".2f")
        say(
            printable(
                f"  {name} by {row.column}: {row.first} {number(row.mean_first, form)}, "
                f"{row.second} {number(row.mean_second, form)} ({row.test}, p {p_text(row.p)})"
            )
        )
