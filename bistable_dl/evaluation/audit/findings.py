"""What a control measured, and what that implies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd
from scipy import stats

from bistable_dl._viz.text import counted, percent, spoken
from bistable_dl.stats import ALPHA, effective_count, guessing_threshold

# An audit makes several tests, and folds share training trials, which widens the spread of
# chance scores. At the usual 5 % most clean studies would get a warning of some kind.
DOUBT, ALARM = 0.01, 0.001


class Status(Enum):
    OK = "OK"
    CAUTION = "Caution"
    WARNING = "Warning"
    NOT_APPLICABLE = "Not applicable"
    FAILED = "Failed"


class NotApplicableError(Exception):
    """A control has no meaning for this configuration. The message says why."""


@dataclass(frozen=True)
class Finding:
    """A row of the audit."""

    control: str
    status: Status
    explanation: str
    accuracy: float = np.nan
    chance_threshold: float = np.nan

    @property
    def verdict(self) -> str:
        return f"{self.status.value}: {self.explanation}"


@dataclass(frozen=True)
class Score:
    """A mean accuracy over subjects, worth ``n`` trials, where guesses are right at ``chance``."""

    accuracy: float
    n: int
    chance: float

    @classmethod
    def of(cls, predictions: pd.DataFrame, n_classes: int) -> Score:
        """Score predictions against the same answers dealt at random within each subject.

        So a decoder that only learns how often each class occurs stays at chance.
        """
        subjects = predictions["subject"]
        hits = (predictions["label"] == predictions["predicted"]).groupby(subjects).mean()
        labels, answers = (
            pd.crosstab(subjects, predictions[column], normalize="index")
            for column in ("label", "predicted")
        )
        by_luck = float((labels * answers).sum(axis=1).mean())
        n = effective_count(predictions["trial"].groupby(subjects).nunique())
        return cls(float(hits.mean()), n, chance_rate(by_luck, n_classes))

    @property
    def threshold(self) -> float:
        return guessing_threshold(self.n, self.chance, ALPHA)

    @property
    def above_chance(self) -> bool:
        return self.accuracy > self.threshold + 1e-9

    @property
    def p_value(self) -> float:
        return float(stats.binom.sf(round(self.accuracy * self.n) - 1, self.n, self.chance))

    @property
    def clearly_above_chance(self) -> bool:
        return self.p_value <= ALARM

    @property
    def text(self) -> str:
        return f"{percent(self.accuracy)} %"

    def finding(self, control: str, status: Status, explanation: str) -> Finding:
        return Finding(control, status, explanation, self.accuracy, self.threshold)


def chance_rate(rate: float, n_classes: int) -> float:
    """Return ``rate`` if the classes are unequal enough to matter, and else one in so many."""
    return rate if rate > 1 / n_classes + 0.01 else 1 / n_classes


def conclusion(findings: Sequence[Finding], expected: Sequence[str]) -> str:
    """Sum up an audit in a sentence or two."""

    def having(status: Status) -> list[str]:
        return [finding.control for finding in findings if finding.status is status]

    warnings = having(Status.WARNING)
    done = {finding.control for finding in findings if finding.status is not Status.FAILED}
    missing = [control for control in expected if control not in done]
    sentences = [f"Incomplete: {spoken(missing)} did not finish."] if missing else []
    if warnings:
        sentences.append(
            f"{counted(len(warnings), 'warning')} ({spoken(warnings)}): do not take the "
            "baseline at face value."
        )
    elif "baseline" in having(Status.CAUTION):
        sentences.append("The baseline is at chance, so there is no result to explain.")
    elif done:
        sentences.append("No control that ran explains the baseline away.")
    return " ".join(sentences)
