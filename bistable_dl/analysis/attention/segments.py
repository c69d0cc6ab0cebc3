"""Alertness from the rhythms before, during and after a stimulus (Maksimenko et al. 2017)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.analysis.attention import interface, rhythms
from bistable_dl.analysis.attention.rhythms import BANDS
from bistable_dl.analysis.t_tests import compare_levels, t_test
from bistable_dl.errors import InputError, check_choice, listing
from bistable_dl.trials import Progress, Trials

SEGMENTS = ("I", "II", "III")
FREQUENCIES = rhythms.frequency_grid(1, 30)
TIME_EDGES = np.linspace(-1, 2, 16).round(9)
FREQUENCY_EDGES = np.linspace(0, 30, 16)
ALPHA_FALL, BETA_RISE = 0.4, 0.2
USUAL_COLUMNS = ("cohort", "ambiguity", "distraction", "condition")
MOST_LEVELS = 12

F_COLUMNS = [f"f_{band}_{segment}" for band in BANDS for segment in SEGMENTS]
L_COLUMNS = [f"l_{band}_{segment}" for band in BANDS for segment in SEGMENTS]


@dataclass(frozen=True)
class Alertness:
    """What ``alertness`` finds.

    ``trials`` is the trial table in order of presentation, with, for each band and segment,
    ``f_<band>_<segment>`` (the coefficient F) and ``l_<band>_<segment>`` (the share of time
    that the band dominates); ``type`` (1 or 2); ``running_share`` of type 1 in its recording;
    the interface's ``g``; and ``g_trial``, this trial's own part of it, with its four terms.

    ``subjects`` has each subject's means, ``alpha_fall``, ``beta_rise`` and ``scenario``.
    ``histogram`` is L, ``(subjects, frequency bins, time bins)``; each time bin sums to 1.
    """

    trials: pd.DataFrame
    subjects: pd.DataFrame
    histogram: NDArray[np.float64]
    ch_names: tuple[str, ...]

    def histogram_table(self) -> pd.DataFrame:
        """L with a row per subject and bin; ``frequency`` and ``time`` are the lower edges."""
        axes = [self.subjects["subject"], FREQUENCY_EDGES[:-1], TIME_EDGES[:-1]]
        index = pd.MultiIndex.from_product(axes, names=["subject", "frequency", "time"])
        return pd.DataFrame({"share": self.histogram.ravel()}, index).reset_index()

    def segment_tests(self) -> pd.DataFrame:
        """Paired tests of F between segments, uncorrected as in the paper.

        They are made over the subjects (all, and each scenario's) and over each one's trials.
        """
        parts = [("all", "", self.subjects)]
        parts += [("scenario", f"{k:g}", rows) for k, rows in self.subjects.groupby("scenario")]
        parts += [
            ("subject", str(k), rows) for k, rows in self.trials.groupby("subject", sort=False)
        ]
        return pd.DataFrame(
            {"scope": scope, "name": name, "band": band, "first": first, "second": second}
            | t_test(rows[f"f_{band}_{first}"], rows[f"f_{band}_{second}"], paired=True)
            for scope, name, rows in parts
            for band in BANDS
            for first, second in (("I", "II"), ("II", "III"))
        )

    def compare(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Test the share of type-1 trials, and G, between the levels of trial columns.

        G is taken from each trial alone, since the running one mixes in its neighbours' levels.
        """
        table = self.with_type_1()
        return pd.DataFrame(
            row
            for column in comparable_columns(self.trials, columns)
            for value in ("type_1", "g_trial")
            for row in compare_levels(table, value, column)
        )

    def with_type_1(self) -> pd.DataFrame:
        """``trials`` with ``type_1``, which is 1 or 0, so that its mean is the share."""
        return self.trials.assign(type_1=2 - self.trials["type"])


def comparable_columns(table: pd.DataFrame, columns: Sequence[str] | None = None) -> list[str]:
    """Check the columns to compare. By default, those of ``USUAL_COLUMNS`` that vary."""
    if columns is None:
        kept: dict[bytes, str] = {}
        for name in USUAL_COLUMNS:
            if name in table and 1 < table[name].nunique() <= MOST_LEVELS:
                # condition is often a copy of another column.
                kept.setdefault(pd.factorize(table[name])[0].tobytes(), name)
        return list(kept.values())
    for name in columns:
        check_choice("compare", name, table.columns)
        levels = [level for level in table[name].dropna().unique() if level != ""]
        if not 1 < len(levels) <= MOST_LEVELS:
            raise InputError(
                f"compare={name} needs a column with 2 to {MOST_LEVELS} different values; this "
                f"one has {len(levels)}: {listing(levels, 6)}."
            )
    return list(columns)


def alertness(
    trials: Trials,
    *,
    channels: Sequence[str] | None = None,
    reaction_time: str | None = None,
    normalization: str = "amplitude",
    progress: Progress | None = None,
) -> Alertness:
    """Classify trials and subjects by how alpha and beta change at the stimulus.

    Segment I is the second before the stimulus, II lasts until the button press (1 s without
    one) and III is the second after it. A segment that does not fit in
    the trial is NaN. A trial is type 1 if F-alpha falls and F-beta rises from I to II.

    Parameters
    ----------
    trials
        From at least 1 s before the stimulus to 1 s after the press.
    channels
        By default O1, O2, P3, P4 and Pz, or all if one of those is missing.
    reaction_time
        The column of presses, in seconds. By default ``reaction_time``, if there is one.
    normalization
        ``amplitude``: a sine of amplitude a has the power a² at its own frequency. ``energy``:
        wavelets of unit energy.
    progress
        Called with the work done and the whole.

    Returns
    -------
    Alertness
        Tables with a row per trial and per subject, and the dominant-frequency histograms.
    """
    from bistable_dl.analysis.attention.peaks import peak_coefficients

    trials = rhythms.pick_channels(trials, channels)
    sfreq, half = trials.sfreq, interface.half_window(trials.sfreq)
    onset = round(-trials.tmin * sfreq)
    if not half <= onset <= trials.n_times - half or not len(trials):
        raise InputError(
            f"Alertness needs trials from -1 s to at least 1 s, and there are {len(trials)} from "
            f"{trials.tmin:g} to {trials.tmin + trials.n_times / sfreq:g} s. Set data.tmin=-1.5 "
            "data.tmax=3, which also leaves room for the second after the press."
        )
    presses = onset + np.round(_reaction_times(trials, reaction_time) * sfreq).astype(int)
    subjects = trials.subjects
    owners = pd.Index(subjects).get_indexer(trials.table["subject"])
    counts = np.zeros((len(subjects), len(FREQUENCY_EDGES) - 1, len(TIME_EDGES) - 1))
    time_bins = (
        np.searchsorted(TIME_EDGES, (np.arange(trials.n_times) - onset) / sfreq, "right") - 1
    )
    means = np.full((len(trials), 2 * len(BANDS), len(SEGMENTS)), np.nan)
    scores = []
    for row, (trial, press) in enumerate(zip(trials.data, presses, strict=True)):
        window = trial[:, onset - half : onset + half]
        scores.append(interface.dominance(window, sfreq, normalization))
        if not interface.window_fault(trial):
            live = trial[np.ptp(trial, axis=1) > 0]
            amplitude = rhythms.wavelet_amplitude(live, sfreq, FREQUENCIES, normalization)
            dominant = rhythms.dominant_frequency(amplitude, FREQUENCIES)
            inside = [rhythms.in_band(dominant, band) for band in BANDS]
            courses = np.concatenate([peak_coefficients(amplitude, FREQUENCIES), inside])
            edges = (onset - half, onset, press, press + half)
            for segment in range(len(SEGMENTS)):
                if edges[segment] < edges[segment + 1] <= trials.n_times:
                    part = courses[..., edges[segment] : edges[segment + 1]]
                    means[row, :, segment] = part.mean(axis=(1, 2))
            counts[owners[row]] += _count(dominant, time_bins)
        if progress:
            progress(row + 1, len(trials))

    table = trials.table.copy()
    table[F_COLUMNS + L_COLUMNS] = means.reshape(len(trials), -1)
    table[list(interface.Dominance._fields)] = np.array(scores)
    table["g_trial"] = [score.change for score in scores]
    table = _classified(table, owners)
    totals = counts.sum(axis=1, keepdims=True)
    histogram = counts / np.where(totals > 0, totals, np.nan)
    return Alertness(table, _subjects(table), histogram, tuple(trials.ch_names))


def _reaction_times(trials: Trials, column: str | None) -> NDArray[np.float64]:
    if column is None and "reaction_time" not in trials.table:
        return np.ones(len(trials))
    column = column or "reaction_time"
    check_choice("reaction_time", column, trials.table.columns)
    cells = trials.table[column].replace("", np.nan)
    times = pd.to_numeric(cells, errors="coerce").astype(float)
    wrong = cells.notna() & ~(np.isfinite(times) & (times >= 0))
    if wrong.any() or times.median() > 30:
        raise InputError(
            f"Column {column!r} must hold seconds from the stimulus to the press, or be empty; "
            f"it holds {listing(cells[wrong] if wrong.any() else cells.dropna(), 5)}."
        )
    return np.asarray(times.where(times > 0, 1.0))


def _count(dominant: NDArray[np.float64], time_bins: NDArray[Any]) -> NDArray[np.int64]:
    """One trial's part of L (eq. 3)."""
    n_freqs, n_times = len(FREQUENCY_EDGES) - 1, len(TIME_EDGES) - 1
    counted = (time_bins >= 0) & (time_bins < n_times) & np.isfinite(dominant)
    cells = (np.searchsorted(FREQUENCY_EDGES, dominant) - 1) * n_times + time_bins
    return np.bincount(cells[counted], minlength=n_freqs * n_times).reshape(n_freqs, n_times)


def _classified(table: pd.DataFrame, owners: NDArray[np.intp]) -> pd.DataFrame:
    """Order the trials as presented, and add what depends on that order."""
    recordings = table.groupby(["subject", "recording"], sort=False).ngroup()
    order = np.lexsort((table["onset"].to_numpy(float), recordings, owners))
    table = table.iloc[order].reset_index(drop=True)
    first = (table["f_alpha_II"] < table["f_alpha_I"]) & (table["f_beta_II"] > table["f_beta_I"])
    table["type"] = np.where(table["f_alpha_II"].isna(), np.nan, np.where(first, 1, 2))
    table[["running_share", "g"]] = np.nan
    for _, rows in table.groupby(["subject", "recording"]):
        running = interface.RunningG()
        scores = rows[list(interface.Dominance._fields)].to_numpy()
        table.loc[rows.index, "g"] = [running.add(interface.Dominance(*s)) for s in scores]
        table.loc[rows.index, "running_share"] = (2 - rows["type"]).expanding().mean()
    return table


def _subjects(table: pd.DataFrame) -> pd.DataFrame:
    """Each subject's means (eq. 7) and scenario (eq. 4), from the trials that have a type."""
    values = table[["type", "g_trial", *F_COLUMNS, *L_COLUMNS]].where(table["type"].notna(), axis=0)
    groups = values.groupby(table["subject"], sort=False)
    means = groups.mean()
    fall = 1 - means["l_alpha_II"] / means["l_alpha_I"]
    rise = means["l_beta_II"] / means["l_beta_I"] - 1
    scenario = np.where((fall > ALPHA_FALL) & (rise > BETA_RISE), 1, 2)
    summary = {
        "n": groups["type"].count(),
        "type_1_share": 2 - means["type"],
        "alpha_fall": fall,
        "beta_rise": rise,
        "scenario": np.where(means["type"].isna(), np.nan, scenario),
    }
    return pd.DataFrame(summary).join(means.drop(columns="type")).reset_index()
