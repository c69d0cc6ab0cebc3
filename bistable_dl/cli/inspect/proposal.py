"""The ``train`` command that ``inspect`` suggests."""

from __future__ import annotations

import difflib
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl.cli.config.study_arguments import override_key
from bistable_dl.cli.inspect.path_labels import MOST_CLASSES
from bistable_dl.errors import InputError
from bistable_dl.io.channels import TEN_TWENTY
from bistable_dl.io.events.names import UNNAMED, named
from bistable_dl.io.recording import PATH_LABEL
from bistable_dl.io.survey import Survey, survey
from bistable_dl.io.tabular import column_roles
from bistable_dl.io.tabular.values import as_text
from bistable_dl.studies import Study
from bistable_dl.trials import Trials, natural_key

LEAST_PER_CLASS = 4
FOLDS = 5
HIGHEST_RATE = 250.0


@dataclass(frozen=True)
class Command:
    """``overrides`` are ``train``'s arguments, and ``preface`` says how far to trust them."""

    preface: str
    overrides: list[str]


def override(key: str, value: Any) -> str:
    """Return ``key=value`` in Hydra's grammar."""
    return f"{key}={_spelled(value)}"


def _key(name: Any) -> str:
    return re.sub(r"([\\()\[\]{}:=,])", r"\\\1", str(name))


def _spelled(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{_key(key)}:{_spelled(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_spelled, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else f"{value:g}"
    plain = re.fullmatch(r"[A-Za-z_/*][A-Za-z0-9_/*.+-]*|\.+[/A-Za-z0-9_.*-]*|0|[1-9][0-9]*", value)
    if plain and value.lower() not in ("null", "true", "false", "inf", "nan"):
        return value
    escaped = re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + (m[2] and '\\"'), value)
    return '"' + escaped.replace("${", "\\${") + '"'


def command_for(overrides: Sequence[str], trials: Trials) -> Command:
    """Return a command for trials that have been prepared."""
    counts = pd.crosstab(trials.table["label"], trials.table["subject"])
    if (counts >= 2).all().sum() < 2:
        whole = trials.table.drop_duplicates(["group", "label"])
        counts = pd.crosstab(whole["label"], whole["subject"])
    counts = counts.reindex(list(trials.classes), fill_value=0)
    if len(counts) < 2 or counts.sum(axis=1).min() < 2:
        return Command("Training needs two classes with several trials each:", list(overrides))
    return Command("To train on these trials:", _with(overrides, _evaluation(counts)))


def array_command(preface: str, overrides: Sequence[str], study: Study) -> Command:
    """Return a command for arrays that cannot be read until the user gives their rate."""
    settings: dict[str, Any] = {"data.sfreq": "RATE"}
    try:
        # Any rate shows the unit, the classes and the subjects.
        found = survey(study.sources(), replace(study, sfreq=HIGHEST_RATE))
    except InputError:
        found = Survey()
    if found.failures or not found.summaries:
        return Command(preface, _with(overrides, settings))
    settings |= {f"data.{key}": value for key, (value, _) in found.assumed.items()}
    return Command(preface, first_command(_with(overrides, settings), found).overrides)


def first_command(overrides: Sequence[str], found: Survey) -> Command:
    """Guess the classes and the window from the events, and return a command that will run."""
    settings, trials = _events_to_decode(found)
    spans, step = trials, _step(trials, found)
    if step:
        windows = np.floor(trials[["duration", "room"]].min(axis=1) / step + 1e-6).astype(int)
        trials = trials.iloc[np.repeat(np.arange(len(trials)), windows)]
    counts = pd.crosstab(trials["label"], trials["subject"])
    pair = _every_event(spans, counts) or _likely_pair(counts)
    if pair is None or not found.common_channels():
        classes = {"data.classes": {"first": "EVENT", "second": "OTHER_EVENT"}}
        preface = (
            f"No two events occur {LEAST_PER_CLASS} times each, too few to train on. With more"
            if found.common_channels()
            else "No EEG or MEG channel is in every recording. With one study's"
        )
        return Command(f"{preface} recordings:", _with(overrides, classes))
    names = [_class_name(name) for name in pair]
    names = names if len(set(names)) == len(pair) else [f"class_{n + 1}" for n in range(len(pair))]
    settings["data.classes"] = dict(zip(names, pair, strict=True))
    trials = trials[trials["label"].isin(pair)]
    epochs = [one.window for one in found.summaries if one.window]
    if epochs and len(set(epochs)) + (len(epochs) < len(found.summaries)) > 1:
        settings["data.tmin"] = max(start for start, _ in epochs)
        settings["data.tmax"] = min(stop for _, stop in epochs)
    elif step:
        settings |= {"data.tmin": 0, "data.tmax": step, "data.step": step}
    elif not epochs:
        settings |= {"data.tmin": 0, "data.tmax": (length := _trial_length(trials))}
        trials = trials[trials["room"] >= length]
    settings |= _preprocessing(found, filtered=not epochs)
    counts = pd.crosstab(trials["label"], trials["subject"]).reindex(pair, fill_value=0)
    if step and (counts >= 2).all().sum() < 2:
        # Within one person, a fold takes whole spans.
        counts = pd.crosstab(spans["label"], spans["subject"]).reindex(pair, fill_value=0)
    preface = "To start from (the classes are a guess, and lda is the quickest model):"
    return Command(preface, _with(overrides, settings | _evaluation(counts)))


def _with(overrides: Sequence[str], settings: Mapping[str, Any]) -> list[str]:
    """Add the settings that the user has not made."""
    given = {override_key(word) for word in overrides}
    if "experiment" in given:
        return list(overrides)
    if "protocol" in given:
        given.add("protocol.folds")
    return [*overrides, *(override(k, v) for k, v in settings.items() if k not in given)]


def _events_to_decode(found: Survey) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return would-be trials, labelled by answers where there are any and else by their names."""
    parts = []
    for one in found.summaries:
        room = math.inf if one.window else one.seconds - one.events["onset"]
        whole = PATH_LABEL in one.events and not one.window
        parts.append(
            one.events.assign(subject=one.source.subject, room=room, at=one.source.name)[
                : 1 if whole else None
            ]
        )
    events = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    events = events[(events["room"] > 0) & (events["onset"] >= 0) | (events["room"] == math.inf)]
    shown = named(events["event"], ["stimulus"]) & ~events["event"].str.contains("/").to_numpy()
    answers = events["event"].where(~shown).shift(-1)
    if shown.any() and answers[shown].nunique() > 1:
        return {"data.stimulus": "stimulus"}, events[shown].assign(label=answers[shown]).dropna(
            subset="label"
        )
    logged = events.drop(columns=["event", "room", "at"])
    if events["event"].nunique() < 2 or "log_row" in events:
        for role in (column_roles.ANSWER, column_roles.LABEL[:2], [["condition"]]):
            for column in column_roles.columns_like(logged, role):
                labels = events[column].map(as_text)
                if labels[labels != ""].nunique() > 1 and (labels != events["event"]).any():
                    trials = events.assign(label=labels)[labels != ""]
                    return {"data.answer_column": column}, trials
    return {}, events.assign(label=events["event"])[events["event"] != UNNAMED]


def _step(trials: pd.DataFrame, found: Survey) -> float | None:
    """Return a window's length, if the events are blocks or labels that follow without a break."""
    if trials.empty or any(one.window for one in found.summaries):
        return None
    lengths = trials["duration"]
    covered = lengths.sum() > 0.95 * sum(one.seconds for one in found.summaries)
    merged = covered and lengths.min() >= 0.5 and lengths.max() >= 1.9 * lengths.min()
    if lengths.median() < 10 and not merged and PATH_LABEL not in trials:
        return None
    usual = lengths.quantile(0.25, interpolation="lower")
    return 5.0 if usual >= 30 else min(2.0, max(math.floor(10 * usual + 1e-6) / 10, 0.1))


def _every_event(trials: pd.DataFrame, counts: pd.DataFrame) -> list[str] | None:
    """Return all the events, if they are as frequent as each other and take turns at one pace."""
    totals = counts.sum(axis=1)
    if not 2 < len(totals) <= MOST_CLASSES or totals.min() < max(
        LEAST_PER_CLASS, 0.8 * totals.max()
    ):
        return None
    steps = trials.groupby("at")["onset"].diff().dropna()
    paced = steps.empty or steps.quantile(0.1) >= 0.6 * steps.quantile(0.9)
    return sorted(totals.index, key=natural_key) if paced else None


def _likely_pair(counts: pd.DataFrame) -> list[str] | None:
    """Return two frequent events that are alike in number and in name."""
    totals = counts.sum(axis=1)
    totals = totals[totals >= LEAST_PER_CLASS].nlargest(20)

    def promise(pair: tuple[str, str]) -> float:
        few, many = sorted(totals[list(pair)])
        alike = difflib.SequenceMatcher(None, *pair).ratio()
        sides = any(
            name.lower().replace("left", "right") == other.lower()
            for name, other in (pair, pair[::-1])
        )
        # One event may answer to the other's name, as Stimulus/S 1 does to 1.
        apart = not named([pair[0]], [pair[1]])[0] and not named([pair[1]], [pair[0]])[0]
        return float(apart * few * (few / many) ** 2 * (1 + alike + 4 * sides))

    pairs = list(itertools.combinations(sorted(totals.index), 2))
    return list(max(pairs, key=promise)) if pairs else None


def _class_name(event: str) -> str:
    last = re.sub("^-", "minus_", event.rpartition("/")[2].replace(" ", ""))
    name = re.sub(r"\W+", "_", last, flags=re.ASCII).strip("_")
    usable = name[:1].isalpha() and name.lower() not in ("null", "true", "false", "inf", "nan")
    return name if usable else f"event_{name}"


def _trial_length(trials: pd.DataFrame) -> float:
    """Return the events' own duration up to 3 s, else 1 s, but not into the next trial."""
    duration = trials["duration"].median()
    length = min(duration, 3.0) if duration >= 0.5 else 1.0
    steps = trials.groupby("at")["onset"].diff()
    steps = steps[steps > 0]
    room = min(steps.quantile(0.1) if len(steps) else math.inf, trials["room"].median())
    return max(math.floor(10 * min(length, room) + 1e-6) / 10, 0.1)


def _preprocessing(found: Survey, filtered: bool) -> dict[str, Any]:
    rates = {one.sfreq for one in found.summaries}
    rate, settings = min(*rates, HIGHEST_RATE), dict[str, Any]()
    if filtered and min(one.seconds for one in found.summaries) > 20:
        settings["data.band"] = [0.5, min(40, math.floor(0.4 * rate))]
    if len(rates) > 1 or max(rates) > 1.5 * HIGHEST_RATE:
        settings["data.resample"] = rate
    shared = found.common_channels()
    if any(set(one.brain_channels) != set(shared) for one in found.summaries):
        settings["data.channels"] = "ten_twenty" if set(TEN_TWENTY) <= set(shared) else shared
    return settings


def _evaluation(counts: pd.DataFrame) -> dict[str, Any]:
    """Choose a protocol that the trials of each class (rows) and subject (columns) allow."""
    whole = int((counts >= 2).all().sum())
    if whole >= 2:
        groups = {"protocol.folds": FOLDS} if whole > 2 * FOLDS else {}
        return {"model": "lda", "protocol": "leave_subject_out", **groups}
    fewest = int(counts.sum(axis=1).min())
    if fewest >= 4 * FOLDS and counts.shape[1] == 1:
        return {"model": "lda", "protocol": "within_subject"}
    folds = int(np.clip(fewest, 2, FOLDS))
    return {"model": "lda", "protocol": "pooled_kfold", "protocol.folds": folds}
