"""The control for a button press inside the window, whose movement a decoder can read."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.evaluation.audit.bench import Bench, has_effect
from bistable_dl.evaluation.audit.findings import Finding, NotApplicableError, Status
from bistable_dl.evaluation.audit.variants import SHORTEST_WINDOW, smear, unsmeared_trials
from bistable_dl.io.events.names import named
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.studies import Study

CONTROL = "button_press"
BEFORE, AFTER = 0.15, 0.3
"""Seconds around a press that its movement is taken to reach."""

_FEW = 0.05
_COLUMN = re.compile(r"(.*[._ ])?(rt|(reaction|response).?time)([._ (]+m?s\)?)?", re.I)
_EVENT = re.compile(r"(?<![a-z])(rt|resp|response|press|button|key|keypress)(?![a-z])", re.I)
_MEANING = "The result may come from the movement, or from which hand made it."


def _from_table(table: pd.DataFrame) -> NDArray[np.float64] | None:
    if "press" in table and pd.api.types.is_float_dtype(table["press"]):
        return (table["press"] - table["onset"]).to_numpy(dtype=float)
    for name in sorted(map(str, table), key=lambda name: name != "reaction_time"):
        if _COLUMN.fullmatch(name) and (times := pd.to_numeric(table[name], "coerce")).count():
            times = times.where(times > 0)  # programs write 0 or -1 for no answer
            return times.to_numpy(dtype=float) / (1000 if times.median() > 30 else 1)
    return None


def _from_events(bench: Bench, study: Study, names: Sequence[str]) -> NDArray[np.float64] | None:
    """Return the first press that can reach each trial, from the recordings' own events."""
    table, seen = bench.trials.table, set()
    times, any_press = np.full(len(table), np.nan), False
    for prefix, member in study.members().items():
        for source in member.sources(bench.evaluation.cache):
            rows = np.flatnonzero(table["recording"] == f"{prefix}/" * bool(prefix) + source.name)
            events = source.read(member).events
            seen |= set(events["event"])
            usual = [bool(_EVENT.search(str(name))) for name in events["event"]]
            chosen = np.asarray(named(events["event"], names) if names else usual, dtype=bool)
            presses = np.r_[np.sort(events["onset"][chosen].to_numpy(dtype=float)), np.nan]
            onsets = table["onset"].to_numpy(dtype=float)[rows]
            first = np.searchsorted(presses[:-1], onsets + bench.trials.tmin - AFTER)
            times[rows], any_press = presses[first] - onsets, any_press or bool(chosen.any())
    if names and not any_press:
        raise InputError(f"--presses names {listing(names)}, but the events are {listing(seen)}.")
    return times if any_press else None


def press_times(bench: Bench) -> NDArray[np.float64]:
    """Return each trial's press in seconds from its event, or NaN."""
    times = None if bench.presses else _from_table(bench.trials.table)
    if times is None and bench.study is not None:
        times = _from_events(bench, bench.study, bench.presses)
    if times is None:
        raise NotApplicableError(
            "No press is known: the trial table has no reaction time, and no event is called a "
            "response. If there are presses, name their events with --presses."
        )
    return times


def _clear_stretch(trials: Trials, presses: NDArray[np.float64]) -> tuple[int, int]:
    """Return the samples that are clear of nearly all presses.

    A press that ends before the window, or as it starts, spoils the start. Any other spoils all
    that follows it, since feedback and the next movement do.
    """
    early = presses <= trials.tmin + 1 / trials.sfreq
    starts = np.where(early, presses + AFTER, -np.inf)
    stops = np.where(early | np.isnan(presses), np.inf, presses - BEFORE)
    start = np.quantile(starts, 1 - _FEW / 2, method="higher")
    stop = np.quantile(stops, _FEW / 2, method="lower")
    first, last = np.searchsorted(trials.times, [start - 1e-9, stop - 1e-9])
    return int(first), int(last)


def _cropped(bench: Bench, first: int, last: int) -> Trials | None:
    """Keep these samples, or a round length of them if the decoder takes no other."""
    trials = bench.trials
    tenths = range(int(10 * (last - first) / trials.sfreq + 1e-9), 0, -1)
    lengths = [last - first, *(round(n * trials.sfreq / 10) for n in tenths)]
    lengths = [n for n in lengths if n >= max(SHORTEST_WINDOW * trials.sfreq, trials.n_times / 5)]
    if lengths:
        trials = unsmeared_trials(
            trials, bench.study, bench.load, trials.tmin + last / trials.sfreq
        )
    for length in lengths:
        part = trials.with_data(trials.data[..., first : first + length], tmin=trials.times[first])
        with suppress(InputError):
            bench.evaluation.decoder.check(part)
            return part
    return None


def button_press(bench: Bench) -> Finding:
    trials, presses = bench.trials, press_times(bench)
    end = trials.tmin + trials.n_times / trials.sfreq
    inside = (presses >= trials.tmin - 1e-6) & (presses <= end + 1e-6)
    touched = (presses > trials.tmin - AFTER) & (presses < end + BEFORE + smear(bench.study))
    said = f"A press lies inside the window in {100 * inside.mean():.0f} % of the trials"
    near = f", and near enough to reach it in {100 * touched.mean():.0f} %"
    said += near * bool((touched != inside).any()) + "."
    if touched.mean() < _FEW:
        return Finding(CONTROL, Status.OK, said)
    first, last = _clear_stretch(trials, presses)
    if part := _cropped(bench, first, last):
        with suppress(NotApplicableError):
            stop = part.tmin + part.n_times / part.sfreq
            return bench.should_remain(
                CONTROL,
                bench.decode(f"{CONTROL}-{first}-{part.n_times}", part),
                f"{said} Fitted on {part.tmin:.2f} to {stop:.2f} s, which is clear of them"
                + " under causal filters" * bool(smear(bench.study))
                + ", the decoder scores",
                f"{_MEANING} An effect that only comes late would be lost too.",
            )
    clear = ~touched[bench.as_given.rows["row"]]
    if clear.mean() >= 0.2 and bench.as_given.rows["label"][clear].nunique() == len(trials.classes):
        said += " On the other trials, the baseline's decoders score"
        return bench.should_remain(CONTROL, bench.as_given.score(clear), said, _MEANING)
    status = Status.WARNING if has_effect(bench.baseline) else Status.CAUTION
    unclear = "No stretch that this decoder can take is clear of them."
    return Finding(CONTROL, status, f"{said} {unclear} {_MEANING}")
