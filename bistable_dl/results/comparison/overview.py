"""One table of models by data sets, with mean ranks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bistable_dl._viz import text
from bistable_dl._viz.text_table import Table
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import LEAK, UNEQUAL, Entry
from bistable_dl.results.comparison.leaderboards import Board
from bistable_dl.results.comparison.metrics import BALANCED_ACCURACY, Metric
from bistable_dl.trials import natural_key

_SIGNS = {
    "*": "above chance by balanced accuracy, corrected for all the configurations",
    "?": "not testable",
    "!": "a leak could explain the score, which is not ranked",
    "~": "incomplete, and not ranked",
}


def sign(entry: Entry) -> str:
    """Return the character that follows an entry's score."""
    if LEAK in entry.marks or not entry.finished:
        return "!" if LEAK in entry.marks else "~"
    return "*" if entry.verdict.above_chance else "" if entry.verdict.test else "?"


@dataclass(frozen=True, eq=False)
class Overview:
    """A row for each configuration's name, and a column for each leaderboard."""

    boards: Sequence[Board]

    @cached_property
    def entries(self) -> dict[str, list[Entry | None]]:
        named = [{entry.name: entry for entry in board.entries} for board in self.boards]
        names = dict.fromkeys(name for board in named for name in board)
        return {name: [board.get(name) for board in named] for name in names}

    def _own(self, name: str) -> list[Entry]:
        return [entry for entry in self.entries[name] if entry]

    @cached_property
    def metric(self) -> Metric:
        unequal = any(UNEQUAL in entry.marks for board in self.boards for entry in board.entries)
        return BALANCED_ACCURACY if unequal else self.boards[0].metric

    @property
    def title(self) -> str:
        protocols = {board.protocol.replace("_", " ") for board in self.boards}
        return "Models by data sets" + f", {min(protocols)}" * (len(protocols) == 1)

    @cached_property
    def columns(self) -> list[str]:
        several = len({board.protocol for board in self.boards}) > 1
        names = [board.title if several else board.data for board in self.boards]
        return [
            name + " (simulated)" * (board.record["simulated"] and "(simulated)" not in name)
            for name, board in zip(names, self.boards, strict=True)
        ]

    @cached_property
    def scores(self) -> pd.DataFrame:
        rows = [
            [entry.means[self.metric.name] if entry else np.nan for entry in row]
            for row in self.entries.values()
        ]
        return pd.DataFrame(rows, list(self.entries), self.columns, dtype=float)

    @cached_property
    def ranked(self) -> pd.DataFrame:
        """The scores that may be ranked."""
        fair = [
            [e is not None and sign(e) not in ("!", "~") for e in r] for r in self.entries.values()
        ]
        return self.scores.where(np.array(fair)).round(10)

    @cached_property
    def mean_ranks(self) -> pd.Series:
        """Ranks compare like with like, so only rows with a score in every column have one."""
        whole = self.ranked.dropna(axis=1, how="all").dropna()
        whole = whole if len(whole) > 1 else whole[:0]
        return whole.rank(ascending=False).mean(axis=1).reindex(self.scores.index)

    @cached_property
    def names(self) -> list[str]:
        """The rows, best first."""
        ranks, means = self.mean_ranks.fillna(np.inf), self.scores.mean(axis=1).fillna(-np.inf)
        return sorted(self.entries, key=lambda n: (ranks[n], -means[n], natural_key(n)))

    def standing(self, name: str, column: int) -> float:
        """Return a score's place in its column: 0 for the worst or the unranked, 1 for the best."""
        scores = self.ranked.iloc[:, column]
        place = (scores[name] - scores.min()) / max(scores.max() - scores.min(), 1e-9)
        return float(np.nan_to_num(place))

    def seen(self, name: str) -> str:
        return " or ".join(dict.fromkeys(entry.seen_words for entry in self._own(name)))

    def parameters(self, name: str) -> str:
        """Return the count, or its range, since it follows the shape of the data."""
        counts = sorted(filter(None, (entry.n_parameters for entry in self._own(name))))
        ends = dict.fromkeys(map(text.rounded_count, counts[:1] + counts[-1:]))
        return " to ".join(ends) or text.MISSING

    def cell(self, entry: Entry | None) -> str:
        """Return the score, with its spread over seeds."""
        if entry is None:
            return text.MISSING
        spread = entry.seed_spread(self.metric)
        score = self.metric.shown(entry.means[self.metric.name])
        return score if np.isnan(spread) else f"{score} ±{self.metric.shown(spread)}"

    @cached_property
    def has_seeds(self) -> bool:
        return any(len(entry.scored) > 1 for board in self.boards for entry in board.entries)

    def _padded(self, entry: Entry | None) -> str:
        """Return a cell whose score stands below those above it, in a fixed-width font."""
        score, _, spread = self.cell(entry).partition(" ")
        return f"{score}{sign(entry) if entry else '':1}" + f" {spread:5}" * self.has_seeds

    @property
    def note(self) -> str:
        entries = [entry for board in self.boards for entry in board.entries]
        signs = {sign(entry) for entry in entries}
        seeds = ", ± the standard deviation over seeds" * self.has_seeds
        sentences = [f"{self.metric.heading}: means over subjects{seeds}."]
        if self.metric != self.boards[0].metric:
            sentences.append("Accuracy is balanced here, because some classes are unequal.")
        sentences += [f"{key} {meaning}." for key, meaning in _SIGNS.items() if key in signs]
        if len(self.names) > 1 and self.mean_ranks.isna().any():
            sentences.append("Ranks are among the models that have a score on every data set.")
        if any(board.unequal_sight for board in self.boards):
            sentences.append(
                "The models did not all see the same of the test subject, so the ranks do not "
                "compare equals."
            )
        if warned := [b.data for b in self.boards if any(e.cautions for e in b.entries)]:
            sentences.append(f"Read the warnings on {text.spoken(dict.fromkeys(warned))}.")
        if tuned := [name for name in self.names if self._varies(name)]:
            sentences.append(f"The settings of {text.spoken(tuned)} differ between data sets.")
        return " ".join(sentences)

    def _varies(self, name: str) -> bool:
        settings = [naming.only(e.settings, naming.DECODER_GROUPS) for e in self._own(name)]
        return any(naming.differences(settings))

    def table(self) -> Table:
        return Table(
            title=self.title,
            header=["Model", "Saw of the test subject", *self.columns, "Mean rank", "Parameters"],
            labels=2,
            rows=[
                [
                    name,
                    self.seen(name),
                    *map(self._padded, self.entries[name]),
                    text.number(self.mean_ranks[name]),
                    self.parameters(name),
                ]
                for name in self.names
            ],
            note=self.note,
        )

    def frame(self) -> pd.DataFrame:
        """Return ``overview.csv``."""
        about = pd.DataFrame(
            {
                "metric": self.metric.name,
                "test_subject_seen": [self.seen(name) for name in self.names],
                "mean_rank": self.mean_ranks[self.names],
            }
        )
        table = pd.concat([about, self.ranked.loc[self.names]], axis=1)
        return table.rename_axis("configuration").reset_index()
