"""Runs gathered into configurations, with seeds averaged, and those into leaderboards."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import digest
from bistable_dl.results.claims.verdict import corrected
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import LEAK, SIMULATED, TEST_SIGNALS, Entry, mark_columns
from bistable_dl.results.comparison.metrics import ACCURACY, Metric
from bistable_dl.results.run import Run
from bistable_dl.trials import natural_key

T = TypeVar("T")


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """Gather items with the same key, in order of appearance."""
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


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
    def metric(self) -> Metric:
        return self.entries[0].metric

    @property
    def title(self) -> str:
        return f"{self.data}, {self.protocol.replace('_', ' ')}"

    @property
    def scored(self) -> list[Entry]:
        return [entry for entry in self.entries if len(entry.subjects)]

    @property
    def unequal_sight(self) -> bool:
        """Whether some configurations saw more of the test subjects than others."""
        return len({entry.seen_words for entry in self.scored}) > 1

    def row_marks(self, entry: Entry) -> list[str]:
        """Return what is said in an entry's own row, beyond what the title says."""
        marks = [mark for mark in entry.marks if mark != SIMULATED]
        told = entry.seen == "nothing" or (entry.seen == "unlabelled" and TEST_SIGNALS in marks)
        return marks + [f"saw {entry.seen_words}"] * (self.unequal_sight and not told)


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
        names.append(str(data.get("name") or name) if name == "moabb" else name)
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


def _entries(boards: Sequence[Sequence[Run]], metric: Metric) -> Iterator[list[Entry]]:
    """Yield each board's configurations, named so that a name means the same on every board."""
    setups = [grouped(runs, lambda run: run.record["setup_digest"]) for runs in boards]
    settings = [[naming.settings_of(seeds[0]) for seeds in board] for board in setups]
    for board, shown in zip(setups, naming.shown_keys(settings), strict=True):
        hashes = [f"#{seeds[0].record['setup_digest'][:6]}" for seeds in board]
        names = _unique([naming.name(keys) for keys in shown], hashes)
        yield [
            Entry(
                name,
                tuple(sorted(seeds, key=lambda run: run.record["seed"])),
                metric,
                naming.name(naming.only(keys, naming.DECODER_GROUPS)),
            )
            for name, seeds, keys in zip(names, board, shown, strict=True)
        ]


def _rank(entry: Entry) -> tuple[Any, ...]:
    mean = round(np.nan_to_num(entry.means[entry.metric.name], nan=-np.inf, neginf=-1e200), 10)
    return not entry.finished, LEAK in entry.marks, -mean, natural_key(entry.name)


def distinct_runs(runs: Iterable[Run]) -> list[Run]:
    """Keep one of each run that was copied, or made twice: the most finished."""
    copies = grouped(runs, lambda run: (run.record["setup_digest"], run.record["seed"]))
    return [max(same, key=lambda run: run.record["folds_done"]) for same in copies]


def leaderboards(runs: Iterable[Run], metric: Metric = ACCURACY) -> list[Board]:
    """Rank configurations within each data set and protocol. Real data come first.

    Verdicts are corrected for all the configurations, since a reader looks for the best of them.
    """
    studies = grouped(distinct_runs(runs), lambda r: (origin(r), r.record["data"], r.classes))
    named = [
        (name, alike)
        for name, study in zip(_data_names([s[0] for s in studies]), studies, strict=True)
        for alike in grouped(study, lambda run: run.record["protocol"])
    ]
    entries = _entries([alike for _, alike in named], metric)
    boards = [
        Board(name, tuple(sorted(own, key=_rank)))
        for (name, _), own in zip(named, entries, strict=True)
    ]
    everyone = [entry for board in boards for entry in board.entries]
    for entry, verdict in zip(everyone, corrected([e.verdict for e in everyone]), strict=True):
        entry.verdict = verdict
    # The first colours go to different models, and none depends on a score.
    names = sorted({entry.name for entry in everyone}, key=natural_key)
    firsts = [alike[0] for alike in grouped(names, lambda name: name.partition(" ")[0])]
    series = {name: number for number, name in enumerate(dict.fromkeys(firsts + names))}
    for entry in everyone:
        entry.series = series[entry.name]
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
            **entry.means.drop(["n", "chance_threshold"]),
            "metric": entry.metric.name,
            "ci_low": entry.score[1],
            "ci_high": entry.score[2],
            "seed_sd": entry.seed_spread(entry.metric),
            "p_value": entry.verdict.p_value,
            "p_holm": entry.verdict.p_holm,
            "above_chance": entry.verdict.above_chance,
            "test": entry.verdict.test,
            "detectable_effect": entry.verdict.detectable,
            "verdict": entry.verdict.sentence,
            "chance_threshold": entry.threshold,
            "majority_rate": entry.majority_rate,
            "subjects_above_chance": int(
                (entry.subjects["accuracy"] > entry.subjects["chance_threshold"] + 1e-9).sum()
            ),
            "fit_seconds": entry.fit_seconds,
            "n_parameters": entry.n_parameters,
            "test_subject_seen": entry.seen,
            **mark_columns(entry.marks),
            "runs": " ".join(run.name for run in entry.runs),
        }
        for board in boards
        for entry in board.entries
    )


def subject_table(boards: Sequence[Board]) -> pd.DataFrame:
    """Return ``subjects.csv``: a row per configuration and subject."""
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
