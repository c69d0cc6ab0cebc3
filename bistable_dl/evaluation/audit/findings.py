"""What a control measured, and what all the controls together imply."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd

from bistable_dl._viz.text import counted, percent, spoken
from bistable_dl.results.claims.design import TrainedOn
from bistable_dl.results.claims.leaks import Leak
from bistable_dl.results.claims.runs import mean_recall
from bistable_dl.results.claims.verdict import Verdict, judge
from bistable_dl.results.scores import chance_threshold
from bistable_dl.stats import effective_count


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
    """A row of the audit. ``claim`` and ``test`` quote the verdict on its score, if it has one."""

    control: str
    status: Status
    explanation: str
    accuracy: float = np.nan
    chance_threshold: float = np.nan
    balanced_accuracy: float = np.nan
    p_value: float = np.nan
    claim: str = ""
    test: str = ""

    @property
    def verdict(self) -> str:
        return f"{self.status.value}: {self.explanation}"


@dataclass(frozen=True)
class Score:
    """Predictions' accuracy over subjects, their balanced accuracy, and the verdict on that."""

    accuracy: float
    balanced: float
    threshold: float
    verdict: Verdict

    @classmethod
    def of(
        cls,
        predictions: pd.DataFrame,
        table: pd.DataFrame,
        trained_on: TrainedOn,
        leaks: Iterable[Leak] = (),
    ) -> Score:
        subjects = predictions["subject"]
        hits = (predictions["label"] == predictions["predicted"]).groupby(subjects).mean()
        n = effective_count(predictions["trial"].groupby(subjects).nunique())
        verdict = judge(predictions, table, trained_on, leaks)
        balanced = verdict.score if verdict.test else mean_recall(predictions)
        return cls(
            float(hits.mean()), balanced, chance_threshold(n, table["label"].nunique()), verdict
        )

    @property
    def margin(self) -> float:
        return self.balanced - self.verdict.chance

    @property
    def text(self) -> str:
        return f"{percent(self.balanced)} %"

    @property
    def judged(self) -> str:
        """The score with its verdict, to go inside a sentence."""
        return f"{self.text}, {self.verdict.label}"

    def finding(self, control: str, status: Status, explanation: str) -> Finding:
        verdict = self.verdict
        numbers = self.accuracy, self.threshold, self.balanced, verdict.p_value
        return Finding(control, status, explanation, *numbers, verdict.label, verdict.test)


def conclusion(findings: Sequence[Finding], expected: Sequence[str], known: Sequence[str]) -> str:
    """Sum up an audit. ``expected`` controls were asked for, of all the ``known`` ones."""
    by_name = {finding.control: finding for finding in findings}
    baseline = by_name.get("baseline")

    def having(status: Status) -> list[str]:
        return [name for name, f in by_name.items() if f.status is status and f is not baseline]

    warnings, passed, skipped = map(having, (Status.WARNING, Status.OK, Status.NOT_APPLICABLE))
    # The baseline splits whole trials, so what splitting samples would claim is no doubt about it.
    cautions = [name for name in having(Status.CAUTION) if name != "sample_split"]
    missing = having(Status.FAILED) + [name for name in expected if name not in by_name]
    sentences = [f"Incomplete: {spoken(missing)} did not finish."] * bool(missing)
    if baseline:
        sentences.append(f"The baseline is {baseline.claim}.")
    raised = [
        f"{counted(len(names), kind)} ({spoken(names)})"
        for kind, names in (("warning", warnings), ("caution", cautions))
        if names
    ]
    if warnings:
        sentences.append(f"{' and '.join(raised)}: do not take its score at face value.")
    elif cautions:
        sentences.append(f"{raised[0]}: another explanation of its score is not ruled out.")
    elif baseline and baseline.status is not Status.OK:
        sentences.append("Claim nothing from its score.")
    elif passed and not missing:
        sentences.append(f"No control that ran ({len(passed)}) explains it away.")
    if "sample_split" in having(Status.CAUTION):
        sentences.append("The caution of sample_split concerns other analyses of these signals.")
    if unasked := [name for name in known if name not in by_name and name not in expected]:
        sentences.append(f"Not run: {spoken(unasked)}.")
    if skipped:
        sentences.append(f"Not applicable: {spoken(skipped)}.")
    return " ".join(sentences)
