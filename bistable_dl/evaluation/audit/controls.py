"""The controls. Each reruns the configuration with something taken away, and gives a verdict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.hashing import derive_seed
from bistable_dl._viz.text import counted, percent
from bistable_dl.errors import InputError, listing
from bistable_dl.evaluation.audit import leaks, variants
from bistable_dl.evaluation.audit.findings import (
    DOUBT,
    Finding,
    NotApplicableError,
    Score,
    Status,
    chance_rate,
)
from bistable_dl.evaluation.audit.fits import CrossValidation, headline_folds
from bistable_dl.evaluation.audit.occlusion import Occlusion
from bistable_dl.evaluation.runner import Evaluation, StageProgress
from bistable_dl.evaluation.workers import Workers
from bistable_dl.stats import ALPHA
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Progress, Trials

if TYPE_CHECKING:
    from bistable_dl.studies import Study

CONTROLS = (
    "baseline",
    "shuffled_labels",
    "frontal_only",
    "eog_only",
    "before_event",
    "trial_order",
    "sample_split",
    "duplicates",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Controls:
    """A method for each of ``CONTROLS``."""

    evaluation: Evaluation
    trials: Trials
    folder: Path
    permutations: int
    workers: Workers
    progress: StageProgress

    @property
    def _study(self) -> Study | None:
        return None if isinstance(self.evaluation.data, Trials) else self.evaluation.data

    def _load(self, study: Study) -> Trials:
        return study.load(self.evaluation.cache, partial(self.progress, "recordings"))

    def _rng(self, *purpose: int | str) -> np.random.Generator:
        return np.random.default_rng(derive_seed(self.evaluation.seed, *purpose))

    def _cross_validate(
        self,
        name: str,
        trials: Trials,
        decoder: Decoder | None = None,
        occlusion: Occlusion | None = None,
        progress: Progress | None = None,
    ) -> tuple[pd.DataFrame, NDArray[np.integer]]:
        work = CrossValidation(
            trials=trials,
            decoder=decoder or self.evaluation.decoder,
            protocol=self.evaluation.protocol,
            seed=self.evaluation.seed,
            folder=self.folder / "folds" / name,
            occlusion=occlusion,
        )
        return work.run(self.workers, progress or partial(self.progress, name))

    def _score(self, predictions: pd.DataFrame) -> Score:
        return Score.of(predictions, len(self.trials.classes))

    def _decode(self, name: str, trials: Trials) -> Score:
        decoder = self.evaluation.decoder
        try:
            decoder.check(trials)
            prepared = decoder.prepare(trials, self.evaluation.cache)
        except InputError as error:
            raise NotApplicableError(f"This decoder cannot run on what is left. {error}") from error
        return self._score(self._cross_validate(name, prepared)[0])

    @cached_property
    def _prepared(self) -> Trials:
        return self.evaluation.decoder.prepare(self.trials, self.evaluation.cache)

    @cached_property
    def _occlusion(self) -> Occlusion:
        return Occlusion.of(self.trials)

    @cached_property
    def _as_given(self) -> tuple[pd.DataFrame, NDArray[np.integer]]:
        return self._cross_validate("baseline", self._prepared, occlusion=self._occlusion)

    @cached_property
    def _baseline(self) -> Score:
        return self._score(self._as_given[0])

    def losses(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the accuracy lost by hiding each channel, and each window."""
        return self._occlusion.losses(self.trials, *self._as_given)

    def baseline(self) -> Finding:
        score = self._baseline
        said = f"The configuration as given scores {score.text}"
        unequal = ""
        if score.chance > 1 / len(self.trials.classes):
            unequal = f" The classes are unequal, so guessing scores {percent(score.chance)} %."
        if score.above_chance:
            return score.finding("baseline", Status.OK, f"{said}, above chance.{unequal}")
        return score.finding("baseline", Status.CAUTION, f"{said}, as guessing can.{unequal}")

    def shuffled_labels(self) -> Finding:
        def report(number: int, done: int, total: int) -> None:
            self.progress("shuffled_labels", number * total + done, self.permutations * total)

        accuracies = []
        for number in range(self.permutations):
            labels = variants.shuffled_labels(self.trials.table, self._rng("shuffle", number))
            predictions, _ = self._cross_validate(
                f"shuffled_labels-{number}",
                self._prepared.with_columns(label=labels),
                progress=partial(report, number),
            )
            accuracies.append(self._score(predictions).accuracy)
        # Chance is the commonest class overall: to beat it, a decoder must tell subjects apart.
        tested = self._as_given[0]
        shares = pd.crosstab(tested["subject"], tested["label"], normalize="index").mean()
        chance = chance_rate(float(shares.max()), len(self.trials.classes))
        score = Score(float(np.mean(accuracies)), self._baseline.n, chance)
        reached = sum(accuracy >= self._baseline.accuracy - 1e-9 for accuracy in accuracies)
        p = (reached + 1) / (self.permutations + 1)
        said = (
            f"With labels shuffled within subjects the decoder scores {score.text} "
            f"({percent(min(accuracies))} to {percent(max(accuracies))} in "
            f"{counted(self.permutations, 'shuffle')})"
        )
        test = f"{reached or 'No'} shuffle{'s' * (reached > 1)} reached the baseline (p = {p:.3f}"
        test += ")." if reached else ", the least that so many shuffles allow)."
        if score.above_chance:
            meaning = (
                "above chance. It scores without the true labels, most likely by recognising "
                "subjects whose class proportions differ. Balance the classes within subjects, or "
                "judge balanced accuracy."
            )
            return score.finding("shuffled_labels", Status.WARNING, f"{said}, {meaning} {test}")
        doubtful = reached and p > ALPHA and self._baseline.above_chance
        status = Status.CAUTION if doubtful else Status.OK
        return score.finding("shuffled_labels", status, f"{said}, at chance as it should. {test}")

    def _judge(self, control: str, score: Score, said: str, meaning: str) -> Finding:
        """Give the verdict on a control that should be at chance."""
        if score.clearly_above_chance:
            return score.finding(control, Status.WARNING, f"{said}. {meaning}")
        if not score.above_chance:
            return score.finding(control, Status.OK, f"{said}, no better than chance.")
        said += f". That is above the threshold (p = {score.p_value:.3f})"
        if score.p_value <= DOUBT:
            return score.finding(control, Status.CAUTION, f"{said}: luck, or a weak confound.")
        return score.finding(control, Status.OK, f"{said}, as one of several controls often is.")

    def _judge_eyes(self, control: str, trials: Trials, what: str, meaning: str) -> Finding:
        """Brain signals reach these channels too, so what counts is how much they explain."""
        score, baseline = self._decode(control, trials), self._baseline
        said = f"{what} ({listing(trials.ch_names, 6)}) alone score {score.text}"
        if score.above_chance:
            said += f", against the baseline's {baseline.text}"
        margin = baseline.accuracy - baseline.chance
        if score.clearly_above_chance and score.accuracy - score.chance < margin / 2:
            little = "That is above chance, but less than half of the baseline's margin over it."
            return score.finding(control, Status.CAUTION, f"{said}. {little}")
        return self._judge(control, score, said, meaning)

    def frontal_only(self) -> Finding:
        return self._judge_eyes(
            "frontal_only",
            variants.frontal_trials(self.trials, self._study, self._load),
            "The frontal channels beside the eyes",
            "The result may come from eye movements or blinks, not from the brain. Try ocular "
            "correction, or a band above 8 Hz.",
        )

    def eog_only(self) -> Finding:
        return self._judge_eyes(
            "eog_only",
            variants.eog_trials(self.trials, self._study, self._load),
            "The EOG channels",
            "The eyes behave differently in the classes, and whatever of that is left in the "
            "other channels can be decoded.",
        )

    def before_event(self) -> Finding:
        trials = variants.before_event_trials(self.trials, self._study, self._load)
        score = self._decode("before_event", trials)
        return self._judge(
            "before_event",
            score,
            f"The {-trials.tmin:.3g} s before the event score {score.text}",
            "The label is known before the event: through expectation, the previous trial, slow "
            "drift between blocks, late triggers, or a filter applied before the files were "
            "saved. The result is not only a response to the event.",
        )

    def trial_order(self) -> Finding:
        places = variants.with_positions_in_time(self.trials)
        predictions, _ = self._cross_validate("trial_order", places, variants.PositionForest())
        score = self._score(predictions)
        return self._judge(
            "trial_order",
            score,
            f"A trial's position in its recording, without any signal, scores {score.text}",
            "Classes come in blocks or in a fixed order, so anything that drifts with time, such "
            "as impedance or fatigue, can pass for them.",
        )

    def sample_split(self) -> Finding:
        score, whole = leaks.sample_split_scores(self.trials, self._rng("samples"))
        said = (
            f"Splitting time samples in place of trials would claim {score.text} on random labels"
        )
        if not score.clearly_above_chance:
            return score.finding("sample_split", Status.OK, f"{said}, no more than luck allows.")
        meaning = (
            f"where whole trials give {percent(whole)} %. The baseline splits whole trials and is "
            "not affected; distrust any figure on such signals that does not."
        )
        return score.finding("sample_split", Status.CAUTION, f"{said}, {meaning}")

    def duplicates(self) -> Finding:
        predictions = self._as_given[0]
        folds = headline_folds(self.evaluation.protocol, self.trials.table, self.evaluation.seed)
        finders: dict[str, Callable[[Trials], leaks.Pairs]] = {
            "have an identical copy in": leaks.identical_pairs,
            "overlap in time with a trial of": leaks.overlapping_pairs,
        }
        tested = pd.MultiIndex.from_frame(predictions[["fold", "row"]])
        ids = self.trials.table["trial"]
        leaked, sentences, harmless = np.zeros(len(tested), dtype=bool), [], 0
        for relation, find in finders.items():
            pairs = find(self.trials)
            own = tested.isin(leaks.leaked_rows(pairs, folds))
            leaked |= own
            harmless += len(pairs)
            if own.any():
                rows = predictions["row"][own]
                a, b = next(pair for pair in pairs if rows.iloc[0] in pair)
                sentences.append(
                    f"{rows.nunique()} of {predictions['row'].nunique()} test trials {relation} "
                    f"the training part (such as {ids[a]} and {ids[b]})."
                )
        if not sentences:
            said = "No test trial is identical to a training trial, or overlaps one."
            if harmless:
                said += f" Such pairs do exist ({harmless}), but none lies across a split."
            return self._baseline.finding("duplicates", Status.OK, said)
        sentences.append(
            "This inflates the baseline and can set off other controls: remove repeated "
            "recordings, or shorten the window."
        )
        if leaked.all():
            return Finding("duplicates", Status.WARNING, " ".join(sentences))
        clean = self._score(predictions[~leaked])
        sentences.insert(-1, f"The other test trials score {clean.text}.")
        return clean.finding("duplicates", Status.WARNING, " ".join(sentences))
