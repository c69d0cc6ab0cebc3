"""Runs gathered into configurations, with seeds averaged, and those into leaderboards."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import digest
from bistable_dl.errors import check_choice
from bistable_dl.results.claims.runs import Assessment, assess, headline_rows
from bistable_dl.results.claims.verdict import Verdict
from bistable_dl.results.comparison import naming
from bistable_dl.results.run import Run
from bistable_dl.results.scores import METRICS, chance_threshold, mean_interval, score_by
from bistable_dl.stats import effective_count
from bistable_dl.trials import natural_key

RANKING_METRICS = ("accuracy", "balanced_accuracy", "roc_auc")
SIMULATED, INCOMPLETE = "simulated", "incomplete"
TEST_SIGNALS, UNEQUAL = "uses test signals", "unequal classes"
MARKS = {
    SIMULATED: "The data are simulated, so the scores say nothing about real brains.",
    INCOMPLETE: "Some folds are missing. Finished seeds are scored if there are any; otherwise "
    "the scores cover the finished folds and enter no test.",
    TEST_SIGNALS: "Preprocessing drew on each test subject's unlabelled trials.",
    UNEQUAL: "Always answering the commonest class would pass the chance threshold, so judge "
    "balanced accuracy.",
}

T = TypeVar("T")


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """Gather items with the same key, in order of appearance."""
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def run_marks(runs: Sequence[Run]) -> list[str]:
    """Return what must be said wherever these runs' scores appear."""
    applies = {
        SIMULATED: any(run.simulated for run in runs),
        INCOMPLETE: not all(run.complete for run in runs),
        TEST_SIGNALS: any(run.record["uses_test_signals"] for run in runs),
    }
    return [mark for mark, true in applies.items() if true]


def seeds_to_score(runs: Sequence[Run]) -> list[Run]:
    """Choose among runs that differ only in seed: the finished ones, if there are any."""
    return [run for run in runs if run.complete] or [run for run in runs if len(run.predictions)]


@dataclass(frozen=True, eq=False)
class Entry:
    """One configuration: runs that differ only in their seed."""

    name: str
    runs: tuple[Run, ...]
    metric: str = "accuracy"

    @property
    def record(self) -> dict[str, Any]:
        return self.runs[0].record

    @cached_property
    def settings(self) -> naming.Settings:
        return naming.flatten(self.runs[0].config)

    @property
    def pairing(self) -> tuple[str, str]:
        """Equal for configurations that were tested on the same trials in the same way."""
        return self.record["trials_digest"], self.record["protocol_digest"]

    @cached_property
    def scored(self) -> list[Run]:
        return seeds_to_score(self.runs)

    @property
    def testable(self) -> bool:
        return any(run.complete for run in self.runs)

    @cached_property
    def predictions(self) -> list[pd.DataFrame]:
        """The headline predictions of each scored seed."""
        return [headline_rows(run.predictions, run.record["tags"])[0] for run in self.scored]

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """A row per subject, averaged over seeds."""
        columns = ["n", *METRICS, "chance_threshold"]
        if not self.scored:
            return pd.DataFrame(columns=columns, dtype=float).rename_axis("subject")
        seeds = [
            score_by(rows, self.record["classes"], ["subject"])
            .set_index("subject")
            .assign(n=rows.groupby("subject")["trial"].nunique())
            for rows in self.predictions
        ]
        means = pd.concat(seeds)[columns].astype(float).groupby("subject").mean()
        return means.loc[sorted(means.index, key=natural_key)]

    @cached_property
    def assessment(self) -> Assessment:
        return assess(self.runs)

    @property
    def verdict(self) -> Verdict:
        return self.assessment.verdict

    @cached_property
    def score(self) -> tuple[float, float, float]:
        """The mean of the ranking metric over subjects, and its interval."""
        return mean_interval(self.subjects[self.metric])

    @cached_property
    def confusion(self) -> pd.DataFrame:
        """Counts of predictions over all seeds; rows are true classes."""
        classes = pd.Index(self.record["classes"], dtype=object)
        counts = np.zeros((len(classes), len(classes)), dtype=int)
        for rows in self.predictions:
            cell = classes.get_indexer(rows["label"]), classes.get_indexer(rows["predicted"])
            np.add.at(counts, cell, 1)
        return pd.DataFrame(counts, classes, classes)

    @property
    def majority_rate(self) -> float:
        totals = self.confusion.sum(axis=1)
        return float(totals.max() / totals.sum()) if totals.sum() else np.nan

    @cached_property
    def threshold(self) -> float:
        """What the mean over subjects exceeds by guessing one time in twenty."""
        if self.metric == "roc_auc" or not self.scored:
            return np.nan
        parts = ["subject", "label"] if self.metric == "balanced_accuracy" else ["subject"]
        counts = self.predictions[0].groupby(parts)["trial"].nunique()
        return chance_threshold(effective_count(counts), len(self.record["classes"]))

    @property
    def subjects_above_chance(self) -> int:
        own = self.subjects
        return int((own["accuracy"] > own["chance_threshold"] + 1e-9).sum())

    @cached_property
    def fit_seconds(self) -> float:
        """The mean time of one fit."""
        folds = [
            headline_rows(run.scores, run.record["tags"])[0].groupby("fold")["fit_seconds"].first()
            for run in self.scored
        ]
        return float(pd.concat(folds).mean()) if folds else np.nan

    @cached_property
    def marks(self) -> list[str]:
        unequal = self.metric == "accuracy" and self.majority_rate > self.threshold
        return run_marks(self.runs) + [UNEQUAL] * unequal


@dataclass(frozen=True, eq=False)
class Board:
    """The configurations run on one data set under one kind of protocol, best first."""

    data: str
    entries: tuple[Entry, ...]

    @property
    def record(self) -> dict[str, Any]:
        return self.entries[0].record

    @property
    def protocol(self) -> str:
        return str(self.record["protocol"])

    @property
    def metric(self) -> str:
        return self.entries[0].metric

    @property
    def title(self) -> str:
        return f"{self.data}, {self.protocol.replace('_', ' ')}"

    @property
    def scored(self) -> list[Entry]:
        return [entry for entry in self.entries if len(entry.subjects)]


def origin(run: Run) -> str:
    """Identify the people recorded, or the simulated ones, whatever was done to their signals."""
    if run.simulated:
        return digest([run.record["data"], run.config["data"].get("seed")])
    return digest(sorted(map(str, run.record["inputs"].values())))


def _unique(names: Sequence[str], suffixes: Sequence[str]) -> list[str]:
    counts = Counter(names)
    pairs = zip(names, suffixes, strict=True)
    return [name if counts[name] == 1 else f"{name} {suffix}".strip() for name, suffix in pairs]


def _data_names(runs: Sequence[Run]) -> list[str]:
    """Name data sets by their id, adding only what it takes to tell them apart."""
    names = []
    for run in runs:
        name, data = run.record["data"], run.config["data"]
        if name == "recordings" and data.get("path"):
            name = PurePath(str(data["path"])).name or name
        names.append(str(data.get("dataset") or name) if name == "moabb" else name)
    for describe in (
        lambda run: "(simulated)" * run.simulated,
        lambda run: f"({' / '.join(run.classes)})",
        lambda run: f"({len(run.record['subjects'])} subjects)",
        lambda run: f"(data={run.record['data']})",
        lambda run: f"#{origin(run)[:6]}",
    ):
        suffixes = [describe(run) for run in runs]
        pairs = list(zip(names, suffixes, strict=True))
        kinds = Counter(name for name, _ in set(pairs))
        names = [f"{name} {suffix}".strip() if kinds[name] > 1 else name for name, suffix in pairs]
    return names


def _entries(runs: Sequence[Run], metric: str) -> tuple[Entry, ...]:
    setups = grouped(runs, lambda run: run.record["setup_digest"])
    settings = [naming.flatten(seeds[0].config) for seeds in setups]
    for flat in settings:
        flat.pop("data.path", None)  # the files are the same, wherever they were kept
    hashes = [f"#{seeds[0].record['setup_digest'][:6]}" for seeds in setups]
    entries = [
        Entry(name, tuple(sorted(seeds, key=lambda run: run.record["seed"])), metric)
        for name, seeds in zip(_unique(naming.names(settings), hashes), setups, strict=True)
    ]

    def rank(entry: Entry) -> tuple[Any, ...]:
        mean = round(np.nan_to_num(entry.score[0], nan=-1), 10)
        return not entry.testable, -mean, natural_key(entry.name)

    return tuple(sorted(entries, key=rank))


def distinct_runs(runs: Iterable[Run]) -> list[Run]:
    """Keep one of each run that was copied, or made twice: the most finished."""
    copies = grouped(runs, lambda run: (run.record["setup_digest"], run.record["seed"]))
    return [max(same, key=lambda run: run.record["folds_done"]) for same in copies]


def leaderboards(runs: Iterable[Run], metric: str = "accuracy") -> list[Board]:
    """Rank configurations within each data set and protocol. Real data come first."""
    check_choice("metric", metric, RANKING_METRICS)
    studies = grouped(distinct_runs(runs), lambda r: (origin(r), r.record["data"], r.classes))
    boards = [
        Board(name, _entries(alike, metric))
        for name, study in zip(_data_names([s[0] for s in studies]), studies, strict=True)
        for alike in grouped(study, lambda run: run.record["protocol"])
    ]
    return sorted(boards, key=lambda board: (board.record["simulated"], natural_key(board.title)))


def summary_table(boards: Sequence[Board]) -> pd.DataFrame:
    """Return ``summary.csv``: a row per configuration."""
    return pd.DataFrame(
        {
            "data": board.data,
            "protocol": board.protocol,
            "model": entry.record["model"],
            "configuration": entry.name,
            "subjects": len(entry.subjects),
            "seeds": len(entry.scored),
            "n": round(entry.subjects["n"].sum()),
            **entry.subjects[list(METRICS)].mean(),
            "metric": entry.metric,
            "ci_low": entry.score[1],
            "ci_high": entry.score[2],
            "chance_threshold": entry.threshold,
            "majority_rate": entry.majority_rate,
            "subjects_above_chance": entry.subjects_above_chance,
            "fit_seconds": entry.fit_seconds,
            **mark_columns(entry.marks),
            "runs": " ".join(run.name for run in entry.runs),
        }
        for board in boards
        for entry in board.entries
    )


def subject_table(boards: Sequence[Board]) -> pd.DataFrame:
    """Return the scores that every test starts from: a row per configuration and subject."""
    first = ["data", "protocol", "configuration"]
    table = pd.concat(
        entry.subjects.reset_index().assign(
            data=board.data,
            protocol=board.protocol,
            configuration=entry.name,
            **mark_columns(entry.marks),
        )
        for board in boards
        for entry in board.entries
    )
    return table[first + [name for name in table if name not in first]]


def mark_columns(marks: Sequence[str]) -> dict[str, bool]:
    return {
        "simulated": SIMULATED in marks,
        "complete": INCOMPLETE not in marks,
        "uses_test_signals": TEST_SIGNALS in marks,
    }
