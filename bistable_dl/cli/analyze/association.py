"""``analyze association``: each recording or class, whole or in windows, and their mean."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._viz.text import number, printable
from bistable_dl.analysis.coupling import channels, figures
from bistable_dl.analysis.coupling.channels import Association, TooShortError
from bistable_dl.analysis.coupling.figures import Means, Pair
from bistable_dl.analysis.coupling.means import ALPHA, MeanAssociation
from bistable_dl.analysis.scalp import flat_positions
from bistable_dl.cli.analyze.output import Output
from bistable_dl.cli.console import progress_bar, say
from bistable_dl.errors import InputError, check_choice, check_number


@dataclass(frozen=True)
class _Part:
    """Signals that get an ``Association`` of their own. ``keys`` name them in the table."""

    keys: dict[str, str]
    signals: NDArray[Any]
    info: mne.Info
    tmin: float


def _recordings(output: Output) -> tuple[Iterator[_Part], int]:
    def parts() -> Iterator[_Part]:
        for source, recording in output.study.continuous():
            output.note(*recording.notes)
            signals, tmin = recording.signals, float(recording.signals.times[0])
            if isinstance(signals, mne.BaseEpochs):
                data = signals.get_data()
                data = data - data.mean(axis=2, keepdims=True)
            else:
                data = signals.get_data(reject_by_annotation="NaN", verbose="error")
            keys = {"subject": source.subject, "recording": source.name}
            yield _Part(keys, data, signals.info, tmin)

    return parts(), sum(len(member.sources()) for member in output.study.members().values())


def _classes(output: Output) -> tuple[Iterator[_Part], int]:
    trials = output.trials()
    parts = (
        _Part({"subject": subject, "label": label}, data, trials.info, trials.tmin)
        for subject, label, data in channels.class_signals(trials)
    )
    return parts, trials.table[trials.y >= 0].groupby(["subject", "label"]).ngroups


def _associations(
    part: _Part, window: float | None, step: float | None, **settings: Any
) -> Iterator[tuple[dict[str, Any], Association]]:
    sfreq, settings["ch_names"] = part.info["sfreq"], part.info["ch_names"]
    if window is None:
        yield part.keys, channels.association(part.signals, sfreq, **settings)
        return
    slide = channels.sliding_association(part.signals, sfreq, window=window, step=step, **settings)
    for centre, found in slide:
        yield {**part.keys, "time": round(part.tmin + centre, 9)}, found


def run_association(
    output: Output, per: str, pairs: Sequence[Pair] | None, **settings: Any
) -> None:
    _check(output, settings)
    parts, total = _classes(output) if per == "class" else _recordings(output)
    means: dict[str, MeanAssociation] = defaultdict(MeanAssociation)
    tables: list[pd.DataFrame] = []
    positions: dict[str, NDArray[np.float64]] = {}
    skipped: list[str] = []
    try:
        with progress_bar("Association (%)") as bar:
            for done, part in enumerate(parts):
                for name in np.ravel(pairs or []) if not done else ():
                    check_choice("--pair", str(name), part.info["ch_names"])
                positions = flat_positions(part.info) | positions
                progress = _share_of(bar, done, total)
                inner = None if settings["window"] else progress
                try:
                    for keys, found in _associations(part, progress=inner, **settings):
                        means[keys.get("label", "")].add(found)
                        table = found.table()
                        tables.append(pd.DataFrame(keys, table.index).join(table))
                        if "time" in keys:
                            sample = (keys["time"] - part.tmin) * part.info["sfreq"]
                            progress(round(sample), part.signals.shape[-1])
                except TooShortError as error:
                    skipped.append(f"{', '.join(part.keys.values())}: {error}")
    finally:
        # Also after Ctrl-C or a bad file, since each part may have taken minutes.
        everything = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
        output.table("pairs", everything)
    if not tables:
        raise InputError(skipped[0] if skipped else "No trial or window is free of bad spans.")
    output.note(*(f"Left out {reason}" for reason in skipped))
    _write_means(output, means, everything, pairs, positions)


def _check(output: Output, settings: dict[str, Any]) -> None:
    """Refuse impossible options before any recording is read."""
    check_number("--window", settings["window"], above=0, optional=True)
    check_number("--step", settings["step"], above=0, optional=True)
    check_number("--max-shift", settings["max_shift"], at_least=0)
    check_number("--bins", settings["bins"], at_least=2, at_most=1000)
    check_number("--surrogates", settings["surrogates"], at_least=0)
    check_number("seed", output.config["seed"], at_least=0, integer=True)
    if settings["step"] and not settings["window"]:
        raise InputError("--step is the distance between windows; give --window as well.")
    if 0 < settings["surrogates"] < 1 / ALPHA - 1:
        output.note("With fewer than 19 surrogates, no p-value can reach 0.05.")
    settings["seed"] = output.config["seed"]


def _share_of(bar: Callable[[int, int], None], part: int, parts: int) -> Callable[[int, int], None]:
    return lambda done, total: bar(int(100 * (part + done / total) / parts), 100)


def _write_means(
    output: Output,
    means: Means,
    everything: pd.DataFrame,
    pairs: Sequence[Pair] | None,
    positions: dict[str, NDArray[np.float64]],
) -> None:
    def by_class(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        joined = pd.concat(tables, keys=list(means), names=["label"]).reset_index("label")
        return (joined.drop(columns="label") if "" in means else joined).reset_index(drop=True)

    summary = by_class([mean.table() for mean in means.values()])
    output.table("mean_pairs", summary)
    output.table("lag_curves", by_class([mean.curve_table() for mean in means.values()]))
    strongest = figures.strongest_pairs(summary.sort_values("h2", ascending=False), 3)
    if strongest.empty:
        raise InputError("Every channel is flat, so no h-squared is defined.")
    pairs = pairs or list(zip(strongest["source"], strongest["target"], strict=True))
    graph = figures.graph_chart(means, positions)
    if graph is None:
        output.note("No scalp graph: the channels' positions are not known.")
    course = figures.window_chart(everything, pairs) if "time" in everything else None
    lags, matrix = figures.lag_chart(means, pairs), figures.matrix_chart(means)
    output.figures([lags, matrix, graph, course])
    say("The strongest pairs, on the mean lag curves:")
    for row in strongest.to_dict("records"):
        label = f" ({row['label']})" if "label" in row else ""
        say(
            printable(
                f"  {row['source']} -> {row['target']}{label}: h2 {number(row['h2'], '.3f')}, "
                f"delay {number(1e3 * row['delay'], '.0f')} ms, "
                f"direction {number(row['direction'], 'g')}"
            )
        )
    if "p" in everything:
        count = (everything["p_corrected"] <= ALPHA).sum()
        say(f"{count:,} of {len(everything):,} rows of pairs.csv have a corrected p up to 0.05.")
    else:
        say("For p-values, add --surrogates 99.")
