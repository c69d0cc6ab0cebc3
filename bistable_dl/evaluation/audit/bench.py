"""What the controls share: the baseline, ways to refit, and two rules for reading a score."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import derive_seed
from bistable_dl.errors import InputError
from bistable_dl.evaluation.audit.findings import Finding, NotApplicableError, Score, Status
from bistable_dl.evaluation.audit.fits import CrossValidation, Predicted
from bistable_dl.evaluation.audit.occlusion import Occlusion
from bistable_dl.evaluation.leaks.search import Found, find_leaks
from bistable_dl.evaluation.runner import Evaluation, StageProgress
from bistable_dl.evaluation.workers import Workers
from bistable_dl.results.claims.runs import assess, read_permutations
from bistable_dl.results.run import Run
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Progress, Trials

if TYPE_CHECKING:
    from bistable_dl.studies import Study

ALARM = 0.01
"""Several controls should find nothing, so at 5 % each, clean studies would often be warned."""

NOTABLE = 0.05
"""The margin over chance from which a score that cannot be tested counts as an effect."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Bench:
    """One configuration under audit. ``confounds`` and ``presses`` are the user's own names."""

    evaluation: Evaluation
    trials: Trials
    folder: Path
    permutations: int
    confounds: Sequence[str]
    presses: Sequence[str]
    workers: Workers
    progress: StageProgress

    @property
    def study(self) -> Study | None:
        return None if isinstance(self.evaluation.data, Trials) else self.evaluation.data

    def load(self, study: Study) -> Trials:
        return study.load(self.evaluation.cache, partial(self.progress, "recordings"))

    def rng(self, *purpose: int | str) -> np.random.Generator:
        return np.random.default_rng(derive_seed(self.evaluation.seed, *purpose))

    def cross_validate(
        self,
        name: str,
        trials: Trials,
        decoder: Decoder | None = None,
        occlusion: Occlusion | None = None,
        progress: Progress | None = None,
    ) -> Predicted:
        work = CrossValidation(
            trials=trials,
            decoder=decoder or self.evaluation.decoder,
            protocol=self.evaluation.protocol,
            seed=self.evaluation.seed,
            folder=self.folder / "folds" / name,
            occlusion=occlusion,
        )
        return work.run(self.workers, progress or partial(self.progress, name.split("-")[0]))

    def decode(self, name: str, trials: Trials) -> Score:
        """Refit the configuration's decoder on other trials."""
        decoder = self.evaluation.decoder
        try:
            decoder.check(trials)
            # A user's network may be written for the study's own channels and length.
            return self.cross_validate(name, decoder.prepare(trials, self.evaluation.cache)).score()
        except InputError as error:
            raise NotApplicableError(f"This decoder cannot run on what is left. {error}") from error

    @cached_property
    def prepared(self) -> Trials:
        return self.evaluation.decoder.prepare(self.trials, self.evaluation.cache)

    @cached_property
    def _occlusion(self) -> Occlusion:
        return Occlusion.of(self.trials)

    @cached_property
    def as_given(self) -> Predicted:
        return self.cross_validate("baseline", self.prepared, occlusion=self._occlusion)

    @cached_property
    def found(self) -> Found:
        return find_leaks(self.trials, self.as_given.folds)

    @cached_property
    def baseline(self) -> Score:
        """The configuration's score, with the verdict that ``train`` gives it."""
        score = self.as_given.score(leaks=self.found.leaks)
        if run := stored_refits(self.evaluation):
            return replace(score, verdict=assess([run]).verdict)
        return score

    def losses(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the accuracy lost by hiding each channel, and each window."""
        return self._occlusion.losses(self.trials, self.as_given.rows, self.as_given.hidden)

    def keeps_half(self, score: Score) -> bool:
        """Whether the baseline has an effect, and this score at least half of it."""
        return has_effect(self.baseline) and score.margin >= self.baseline.margin / 2

    def should_vanish(
        self, control: str, score: Score, said: str, meaning: str, shared: bool = False
    ) -> Finding:
        """Read the score of something that ought to say nothing of the class.

        With ``shared``, the brain's signal reaches it too, so that only a large part counts.
        """
        verdict, large = score.verdict, self.keeps_half(score)
        said = f"{said} {score.judged}"
        if not verdict.above_chance and not large and not has_effect(score):
            return score.finding(control, Status.OK, f"{said}.")
        said += f", against the baseline's {self.baseline.text}."
        if shared and has_effect(self.baseline) and not large:
            little = "That is less than half of the baseline's margin over chance."
            return score.finding(control, Status.CAUTION, f"{said} {little}")
        if verdict.p_value <= ALARM or (large and (verdict.above_chance or not verdict.test)):
            return score.finding(control, Status.WARNING, f"{said} {meaning}")
        doubt = "This is luck or a weak confound, which more data would tell apart."
        return score.finding(control, Status.CAUTION, f"{said} {doubt}")

    def should_remain(self, control: str, score: Score, said: str, meaning: str) -> Finding:
        """Read the score that is left when a confound is taken away."""
        said = f"{said} {score.judged}, against the baseline's {self.baseline.text}."
        if not has_effect(self.baseline) or (self.keeps_half(score) and has_effect(score)):
            return score.finding(control, Status.OK, said)
        if self.keeps_half(score) or score.verdict.interval[1] >= self.baseline.balanced:
            unsure = "There are too few data to tell whether the effect remains."
            return score.finding(control, Status.CAUTION, f"{said} {unsure}")
        lost = "More than half of the margin over chance is gone."
        return score.finding(control, Status.WARNING, f"{said} {lost} {meaning}")


def stored_refits(evaluation: Evaluation) -> Run | None:
    """Return the configuration's results, if ``train`` has tested them by permutations."""
    run = evaluation.store.finished_run()
    return run if run and read_permutations(run) else None


def has_effect(score: Score) -> bool:
    """Whether there is something to explain. It is a claim only where a test says so."""
    return score.verdict.above_chance if score.verdict.test else score.margin >= NOTABLE
