"""One configuration: runs that differ only in their seed, with their scores, verdict and marks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl.results.claims.design import Design
from bistable_dl.results.claims.leaks import leaks_of
from bistable_dl.results.claims.runs import Assessment, assess, headline_rows, mean_recall, seen
from bistable_dl.results.claims.verdict import Verdict
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.metrics import ACCURACY, BALANCED_ACCURACY, Metric
from bistable_dl.results.remarks import remarks
from bistable_dl.results.run import Run
from bistable_dl.results.scores import SCORERS, arrays, chance_threshold, score_by
from bistable_dl.stats import UnitScores, effective_count
from bistable_dl.trials import natural_key

SIMULATED, INCOMPLETE, LEAK = "simulated", "incomplete", "leak"
TEST_SIGNALS, UNEQUAL = "uses test signals", "unequal classes"
MARKS = {
    LEAK: "A leak could explain the score, so nothing is claimed from it.",
    SIMULATED: "The data are simulated, so the scores say nothing about real brains.",
    INCOMPLETE: "Some folds are missing. Finished seeds are scored if there are any; otherwise "
    "the scores cover the finished folds and enter no test.",
    TEST_SIGNALS: "Preprocessing or adaptation drew on each test subject's unlabelled trials.",
    UNEQUAL: "Always giving a subject's commonest answer would score well, so read balanced "
    "accuracy, as the tests do.",
}
_UNEQUAL_FROM = 0.1


def run_marks(runs: Sequence[Run]) -> list[str]:
    """Return what must be said wherever these runs' scores appear."""
    applies = {
        LEAK: any(leak["voids_claim"] for run in runs for leak in leaks_of(run)),
        SIMULATED: any(run.simulated for run in runs),
        INCOMPLETE: not all(run.complete for run in runs),
        TEST_SIGNALS: any(
            run.record["uses_test_signals"] or run.record.get("test_subject_seen") == "unlabelled"
            for run in runs
        ),
    }
    return [mark for mark, true in applies.items() if true]


def mark_columns(marks: Sequence[str]) -> dict[str, bool]:
    return {
        "simulated": SIMULATED in marks,
        "complete": INCOMPLETE not in marks,
        "uses_test_signals": TEST_SIGNALS in marks,
        "leak": LEAK in marks,
    }


def seeds_to_score(runs: Sequence[Run]) -> list[Run]:
    """Choose among runs that differ only in seed: the finished ones, if there are any."""
    return [run for run in runs if run.complete] or [run for run in runs if len(run.predictions)]


@dataclass(eq=False)
class Entry:
    """``decoder`` is ``name`` without the keys of the data and the protocol.

    ``series`` numbers its colour and marker, which are the same in all of a report's figures.
    """

    name: str
    runs: tuple[Run, ...]
    metric: Metric = ACCURACY
    decoder: str = ""
    series: int = 0

    @property
    def record(self) -> dict[str, Any]:
        return self.runs[0].record

    @cached_property
    def settings(self) -> naming.Settings:
        return naming.settings_of(self.runs[0])

    @property
    def pairing(self) -> tuple[str, str]:
        """Equal for configurations that were tested on the same trials in the same way."""
        return self.record["trials_digest"], self.record["protocol_digest"]

    @cached_property
    def scored(self) -> list[Run]:
        return seeds_to_score(self.runs)

    @property
    def finished(self) -> bool:
        return any(run.complete for run in self.runs)

    @cached_property
    def predictions(self) -> list[pd.DataFrame]:
        """The headline predictions of each scored seed."""
        return [headline_rows(run.predictions, run.record["tags"])[0] for run in self.scored]

    @cached_property
    def _seeds(self) -> list[pd.DataFrame]:
        scorers = SCORERS | {self.metric.name: self.metric.score}
        return [
            score_by(rows, self.record["classes"], ["subject"], scorers)
            .set_index("subject")
            .assign(n=rows.groupby("subject")["trial"].nunique())
            for rows in self.predictions
        ]

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """A row per subject, averaged over seeds."""
        if not self.scored:
            columns = list(dict.fromkeys(["n", *SCORERS, self.metric.name, "chance_threshold"]))
            return pd.DataFrame(columns=columns, dtype=float).rename_axis("subject")
        means = pd.concat(self._seeds).astype(float).groupby("subject").mean()
        return means.loc[sorted(means.index, key=natural_key)]

    @cached_property
    def means(self) -> pd.Series:
        """Each score's mean over subjects."""
        means = self.subjects.mean()
        # No one subject may hold every class, as with patients and controls.
        if np.isnan(means["balanced_accuracy"]) and self.confusion.any(axis=1).all():
            means["balanced_accuracy"] = np.mean(list(map(mean_recall, self.predictions)))
        return means

    @cached_property
    def assessment(self) -> Assessment:
        return assess(self.runs)

    @cached_property
    def verdict(self) -> Verdict:
        """Whether it is above chance. ``leaderboards`` corrects this for all that it compares."""
        return self.assessment.verdict

    def _on(self, design: Design, metric: Metric) -> UnitScores:
        y, probabilities = arrays(design.tested.predictions, self.record["classes"])
        return design.scores(lambda cell: metric.score(y[cell], probabilities[cell]))

    @cached_property
    def paired(self) -> tuple[Metric, UnitScores] | None:
        """What paired tests compare. Accuracy rewards favouring a class, so it is balanced."""
        if (design := self.assessment.design) is None:
            return None
        if design.by_class or self.metric in (ACCURACY, BALANCED_ACCURACY):
            return BALANCED_ACCURACY, design.balanced_accuracy()
        # Small parts would bias a score such as F1, so only those with a chance level use them.
        return self.metric, self._on(design if self._has_chance else design.whole(), self.metric)

    @property
    def _has_chance(self) -> bool:
        return bool(np.isfinite(self.metric.chance(len(self.record["classes"]))))

    @cached_property
    def score(self) -> tuple[float, float, float]:
        """The mean of the ranking metric over subjects, and its interval if a test is valid.

        The interval also covers that of the parts which are tested, since a subject's pooled
        predictions can be biased where those are not.
        """
        mean, design = float(self.means[self.metric.name]), self.assessment.design
        if design is None or self.paired is None or np.isnan(mean):
            return mean, np.nan, np.nan
        margin = self._on(design.whole(), self.metric).estimate().margin
        ends = [mean - margin, mean + margin]
        if self.paired[0] == self.metric and self._has_chance:
            ends += self.paired[1].estimate(self.verdict.chance).interval
        elif self.metric == ACCURACY and not design.by_class:
            ends += self._on(design, self.metric).estimate().interval
        if not (ends := [end for end in ends if np.isfinite(end)]):
            return mean, np.nan, np.nan
        if self._has_chance:
            ends.append(max(*ends, self.metric.chance(len(self.record["classes"]))))
        least, most = (0, 1) if self.metric.is_share else (-np.inf, np.inf)
        return mean, max(min(*ends, mean), least), min(max(*ends, mean), most)

    def seed_spread(self, metric: Metric) -> float:
        """Return the standard deviation over seeds of a score's mean."""
        return float(
            pd.Series([seed[metric.name].mean() for seed in self._seeds], dtype=float).std()
        )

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
    def commonest_answer_rate(self) -> float:
        """The accuracy of the commonest answer: each subject's own, if the decoder knew them."""
        if not self.scored or self.seen != "labelled":
            return self.majority_rate
        counts = self.predictions[0].groupby(["subject", "label"]).size().groupby("subject")
        return float((counts.max() / counts.sum()).mean())

    @cached_property
    def threshold(self) -> float:
        """The binomial threshold, which papers quote. Nothing is claimed from it."""
        if self.metric not in (ACCURACY, BALANCED_ACCURACY) or not self.scored:
            return np.nan
        parts = ["subject", "label"] if self.metric == BALANCED_ACCURACY else ["subject"]
        counts = self.predictions[0].groupby(parts)["trial"].nunique()
        return chance_threshold(effective_count(counts), len(self.record["classes"]))

    @cached_property
    def fit_seconds(self) -> float:
        """The mean time of one fit."""
        folds = [
            headline_rows(run.scores, run.record["tags"])[0].groupby("fold")["fit_seconds"].first()
            for run in self.scored
        ]
        return float(pd.concat(folds).mean()) if folds else np.nan

    @cached_property
    def n_parameters(self) -> int | None:
        """The largest fold's count, if the decoder gives one."""
        folds = self.scored[0].folds if self.scored else []
        return max(filter(None, (fold.details.get("n_parameters") for fold in folds)), default=None)

    @cached_property
    def seen(self) -> str:
        """What the decoder saw of the test subject: nothing, unlabelled or labelled."""
        return seen((self.scored or self.runs)[0])

    @property
    def seen_words(self) -> str:
        if self.seen == "labelled" and "size" in self.record["tags"] and self.scored:
            return f"{self.predictions[0]['size'].max()} labelled trials a class"
        return self.seen if self.seen == "nothing" else f"{self.seen} trials"

    @cached_property
    def marks(self) -> list[str]:
        even = 1 / len(self.record["classes"]) + _UNEQUAL_FROM
        unequal = self.majority_rate > self.threshold or self.commonest_answer_rate > even
        return run_marks(self.runs) + [UNEQUAL] * (self.metric == ACCURACY and unequal)

    @property
    def cautions(self) -> list[str]:
        """Sentences that must stand beside the score: leaks, remarks and the runs' warnings."""
        said = (
            sentence
            for run in self.runs
            for sentence in (
                *(leak["message"] for leak in leaks_of(run)),
                *remarks(run),
                *run.warnings,
            )
        )
        return list(dict.fromkeys(said))
