"""From a recording's events to a plan of trials: matching names, and pairing with answers.

A plan has a row per would-be trial, indexed by its event's row: ``onset``, ``label``, ``reason``
(why it is dropped, or empty) and the event's other columns.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.io.events.names import UNNAMED, meant, named, origin, spelling

UNANSWERED = "unanswered"
RESERVED = ("trial", "subject", "session", "run", "recording", "group", "label", "reason")
# Events closer than this, in seconds, are on one sample.
SAME_TIME = 1e-5
# Events of one class that are closer than this mark one moment twice. Among trials that are
# seconds apart, so do those up to the second figure.
ECHO, LATE_ECHO = 0.0125, 0.05


def match_events(events: Iterable[Any], wanted: Mapping[str, Sequence[Any]]) -> list[str]:
    """Return the key of ``wanted`` that lists each event, or an empty string."""
    texts = ["" if pd.isna(event) else str(event) for event in events]
    present, found = set(texts), {}
    exact: dict[str, set[str]] = {}
    loose: dict[str, set[str]] = {}
    for key, names in wanted.items():
        for name in names:
            exact.setdefault(str(name), set()).add(key)
            for text in meant(present, name):
                loose.setdefault(text, set()).add(key)
    for text in present:
        keys = exact.get(text) or loose.get(text, set())
        if len(keys) > 1:
            raise InputError(
                f"The event {text!r} would belong to both {' and '.join(sorted(keys))}. "
                "Give each its own events, by their full names."
            )
        found[text] = next(iter(keys), "")
    return [found[text] for text in texts]


def _bare(column: Any) -> str:
    return spelling(column).replace("_", "")


def find_column(table: pd.DataFrame, name: Any, key: str) -> str:
    """Return the table's spelling of the column that a setting names."""
    if name in table:
        return str(name)
    for column in table:
        if _bare(column) == _bare(name):
            return str(column)
    raise InputError(
        f"{key} names the column {name!r}, which is not there.{suggestion(name, table)} "
        f"The columns are: {listing(table, most=40)}."
    )


def answer_column(table: pd.DataFrame, name: str) -> str:
    """Return the column that ``data.answer_column`` names, as ``tidy_events`` has called it."""
    name = f"log_{name}" if str(name).casefold() in RESERVED else name
    return find_column(table, name, "data.answer_column")


def tidy_events(events: pd.DataFrame) -> pd.DataFrame:
    """Number the events, and move a log's columns out of the way of the trial table's own."""
    names = {c: f"log_{c}" for c in events if str(c).casefold() in RESERVED}
    names |= {c: "condition" for c in events if str(c).casefold() == "condition"}
    table = events.rename(columns=names).reset_index(drop=True)
    return table.loc[:, ~table.columns.duplicated()]


def check_unambiguous(events: pd.DataFrame, names: Sequence[Any]) -> None:
    """Refuse a name that fits events of two ports, or a stimulus and a response."""
    for name in names:
        fitting = sorted(meant(events["event"], name))
        if len({origin(event) for event in fitting}) < 2:
            continue
        times = [events["onset"][events["event"] == event].to_numpy() for event in fitting]
        # Two ports may be wired to one cable, and then each event is a duplicate.
        if any(len(own) != len(times[0]) or np.abs(own - times[0]).max() > ECHO for own in times):
            raise InputError(
                f"The name {str(name)!r} fits the events {listing(fitting)}, which come from "
                "different places. Give the full name of each one that is meant."
            )


def plan_events(
    events: pd.DataFrame, classes: Mapping[str, Sequence[Any]], blanks_count: bool = False
) -> pd.DataFrame:
    """Make a trial of each event that a class lists, and on request of those without a name."""
    check_unambiguous(events, [name for names in classes.values() for name in names])
    plan = events.assign(label=match_events(events["event"], classes))
    plan = plan[(plan["label"] != "") | (blanks_count & (plan["event"] == UNNAMED))]
    return plan.assign(reason=np.where(plan["label"] == "", UNANSWERED, ""))


def without_duplicates(plan: pd.DataFrame) -> pd.DataFrame:
    """Drop trials that repeat another's sample and label, and refuse those that contradict it."""
    repeated = np.diff(plan["onset"].to_numpy(float), prepend=-np.inf) < SAME_TIME
    labels = plan["label"].to_numpy(object)
    for row in np.flatnonzero(repeated):
        if labels[row] != labels[row - 1] and labels[row] and labels[row - 1]:
            first, second = plan["event"].iloc[row - 1 : row + 1]
            raise InputError(
                f"At {plan['onset'].iloc[row]:.3f} s, the events {first!r} and {second!r} give one "
                f"trial the labels {labels[row - 1]} and {labels[row]}. Correct the markers, or "
                "leave one of these events out of data.classes."
            )
    if len(steps := np.diff(plan["onset"].to_numpy(float))):
        close = steps < np.clip(np.quantile(steps, 0.75) / 20, ECHO, LATE_ECHO)
        repeated[1:] |= close & (labels[1:] == labels[:-1])
    return plan.assign(reason=plan["reason"].where(~repeated, "duplicate marker"))


def pair_answers(
    events: pd.DataFrame,
    stimuli: Sequence[Any],
    classes: Mapping[str, Sequence[Any]],
) -> pd.DataFrame:
    """Label each stimulus with the first answer after it and before the next stimulus.

    An answer on the stimulus's own sample counts only when no later one does. Columns that only
    the answer has are carried over, and ``reaction_time`` is added in seconds.
    """
    check_unambiguous(events, stimuli)
    shown = named(events["event"], stimuli)
    answers = without_duplicates(plan_events(events[~shown], classes))
    plan = without_duplicates(events[shown].assign(label="", reason=""))
    onsets, times = plan["onset"].to_numpy(float), np.append(answers["onset"], np.inf)
    ends = np.append(onsets, np.inf)[np.searchsorted(onsets, onsets + SAME_TIME)] - SAME_TIME
    later = np.searchsorted(times, onsets + SAME_TIME)
    chosen = np.where(times[later] < ends, later, np.searchsorted(times, onsets - SAME_TIME))
    answered = times[chosen] < ends
    paired = answers.iloc[chosen[answered]].set_axis(plan.index[answered]).reindex(plan.index)
    for column in plan.columns.difference(["onset", "duration", "event", "label", "reason"]):
        if plan[column].isna().any():
            plan[column] = plan[column].astype(object).fillna(paired[column]).infer_objects()
    return plan.assign(
        label=paired["label"].astype(object).fillna(""),
        reaction_time=(paired["onset"] - plan["onset"]).clip(lower=0),
        reason=plan["reason"].where(answered | (plan["reason"] != ""), UNANSWERED),
    )


def read_answers(
    events: pd.DataFrame,
    stimuli: Sequence[Any],
    classes: Mapping[str, Sequence[Any]],
    column: str,
) -> pd.DataFrame:
    """Label each stimulus (or, if no event is one, each logged row) from one of its columns."""
    column = answer_column(events, column)
    shown = named(events["event"], stimuli)
    plan = events[shown if shown.any() else events.get("log_row", events[column]).notna()]
    plan = plan.assign(label=match_events(plan[column], classes))
    spelled = {_bare(name): name for name in plan}
    if times := [spelled[n] for n in ("reactiontime", "responsetime", "rt") if n in spelled]:
        plan = plan.rename(columns={times[0]: "reaction_time"})
    return plan.assign(reason=np.where(plan["label"] == "", UNANSWERED, ""))


def without_slow_answers(plan: pd.DataFrame, limit: float) -> pd.DataFrame:
    """Count trials whose reaction time is above the limit as unanswered."""
    seconds = plan[find_column(plan, "reaction_time", "data.max_reaction_time")]
    slow = (pd.to_numeric(seconds, errors="coerce") > limit + SAME_TIME) & (plan["reason"] == "")
    return plan.assign(
        label=plan["label"].mask(slow, ""),
        reason=plan["reason"].mask(slow, UNANSWERED),
        reaction_time=seconds.mask(slow),
    )
