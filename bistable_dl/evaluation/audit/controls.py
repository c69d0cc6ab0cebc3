"""The controls. Each reruns the configuration with something taken away, and gives a finding."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bistable_dl._viz.text import counted, percent
from bistable_dl.errors import listing
from bistable_dl.evaluation.audit import variants
from bistable_dl.evaluation.audit.bench import NOTABLE, Bench
from bistable_dl.evaluation.audit.confounds import table_confounds
from bistable_dl.evaluation.audit.findings import Finding, Status
from bistable_dl.evaluation.audit.presses import button_press
from bistable_dl.evaluation.audit.samples import sample_split_accuracies
from bistable_dl.evaluation.permutation import permuted_labels
from bistable_dl.results.claims.leaks import Leak
from bistable_dl.results.claims.runs import mean_recall
from bistable_dl.stats import ALPHA
from bistable_dl.trials import Trials

_REPEATS = ("duplicate_recording", "duplicate_trials", "overlap")


def baseline(bench: Bench) -> Finding:
    score = bench.baseline
    status = Status.OK if score.verdict.above_chance else Status.CAUTION
    return score.finding("baseline", status, score.verdict.sentence)


def shuffled_labels(bench: Bench) -> Finding:
    count, given, scheme = bench.permutations, bench.as_given.rows, ""

    def report(number: int, done: int, total: int) -> None:
        bench.progress("shuffled_labels", number * total + done, count * total)

    plain, balanced = np.empty(count), np.empty(count)
    for number in range(count):
        labels, scheme = permuted_labels(bench.trials.table, number)
        trials = bench.prepared.with_columns(label=labels)
        rows = bench.cross_validate(
            f"permuted-{number}", trials, progress=partial(report, number)
        ).rows
        plain[number] = (rows["label"] == rows["predicted"]).groupby(rows["subject"]).mean().mean()
        balanced[number] = mean_recall(rows)
    reached = int((balanced >= mean_recall(given) - 1e-9).sum())
    p = (reached + 1) / (count + 1)
    said = (
        f"With {scheme}, the decoder scores {percent(balanced.mean())} % "
        f"({percent(balanced.min())} to {percent(balanced.max())} in {counted(count, 'shuffle')}). "
        f"{reached or 'No'} shuffle{'s' * (reached > 1)} reached the baseline (p = {p:.3f}"
        + (")." if reached else ", the least that so many shuffles allow).")
    )
    status = Status.OK
    if reached and p > ALPHA:
        status, said = Status.CAUTION, f"{said} So its score can arise without the true labels."
    # To beat the commonest class overall without labels, a decoder must know where a trial is from.
    guess = float(pd.crosstab(given["subject"], given["label"], normalize="index").mean().max())
    if count > 1 and plain.min() > guess and plain.mean() >= guess + NOTABLE:
        status = Status.WARNING
        said += (
            f" Plain accuracy is {percent(plain.mean())} % without the true labels, where always "
            f"giving one answer earns {percent(guess)} %. The decoder most likely recognises "
            "subjects or recordings whose class proportions differ: quote balanced accuracy."
        )
    threshold = bench.baseline.threshold
    return Finding("shuffled_labels", status, said, plain.mean(), threshold, balanced.mean())


def _eyes(bench: Bench, control: str, trials: Trials, what: str, meaning: str) -> Finding:
    said = f"{what} ({listing(trials.ch_names, 6)}) alone score"
    return bench.should_vanish(control, bench.decode(control, trials), said, meaning, shared=True)


def frontal_only(bench: Bench) -> Finding:
    return _eyes(
        bench,
        "frontal_only",
        variants.frontal_trials(bench.trials, bench.study, bench.load),
        "The frontal channels beside the eyes",
        "The result may come from eye movements or blinks, not from the brain. Try a band above "
        "8 Hz or, if there are EOG channels, data.ocular=recording.",
    )


def eog_only(bench: Bench) -> Finding:
    return _eyes(
        bench,
        "eog_only",
        variants.eog_trials(bench.trials, bench.study, bench.load),
        "The EOG channels",
        "The eyes behave differently in the classes, and whatever of that is left in the "
        "other channels can be decoded.",
    )


def ocular_correction(bench: Bench) -> Finding:
    ocular, trials = variants.other_ocular_trials(bench.trials, bench.study, bench.load)
    score = bench.decode("ocular_correction", trials)
    if ocular != "recording":
        said = (
            "The baseline's ocular coefficients come from whole recordings, and treat all trials "
            f"alike. With each trial's own, the decoder scores {score.judged}, against "
            f"{bench.baseline.text}."
        )
        return score.finding("ocular_correction", Status.OK, said)
    return bench.should_remain(
        "ocular_correction",
        score,
        "With ocular coefficients from the whole recording, not each trial's, the decoder scores",
        "Correcting each trial by its own EOG may have made the class difference. Use "
        "data.ocular=recording.",
    )


def before_event(bench: Bench) -> Finding:
    trials = variants.before_event_trials(bench.trials, bench.study, bench.load)
    return bench.should_vanish(
        "before_event",
        bench.decode("before_event", trials),
        f"The {-trials.tmin:.3g} s before the event score",
        "The label is known before the event: through expectation, the previous trial, slow "
        "drift between blocks, late triggers, or a filter applied before the files were "
        "saved. The result is not only a response to the event.",
    )


def trial_order(bench: Bench) -> Finding:
    places = variants.with_positions_in_time(bench.trials)
    return bench.should_vanish(
        "trial_order",
        bench.cross_validate("trial_order", places, variants.TableForest()).score(),
        "A trial's position in its recording, without any signal, scores",
        "Classes come in blocks or in a fixed order, so anything that drifts with time, such "
        "as impedance or fatigue, can pass for them.",
    )


def sample_split(bench: Bench) -> Finding:
    split, whole, tested = sample_split_accuracies(bench.trials, bench.rng("samples"))
    said = (
        f"On random labels, splitting time samples in place of trials gives {percent(split)} %, "
        f"and splitting whole trials {percent(whole)} %."
    )
    if split < 1 / len(bench.trials.classes) + max(NOTABLE, 1.5 / np.sqrt(tested)):
        return Finding("sample_split", Status.OK, said, split)
    meaning = (
        "The baseline splits whole trials and is not affected; distrust any figure on such "
        "signals that does not."
    )
    return Finding("sample_split", Status.CAUTION, f"{said} {meaning}", split)


def _status(leaks: list[Leak]) -> Status:
    return Status.WARNING if any(leak["voids_claim"] for leak in leaks) else Status.CAUTION


def duplicates(bench: Bench) -> Finding:
    given = bench.as_given
    if not (leaks := [leak for leak in bench.found.leaks if leak["kind"] in _REPEATS]):
        said = "No recording stands twice, and no test trial copies or overlaps a training trial."
        return bench.baseline.finding("duplicates", Status.OK, said)
    said = " ".join(leak["message"] for leak in leaks)
    by_fold = zip(given.folds, bench.found.repeated, strict=True)
    clean = np.concatenate([~np.isin(fold.test, repeated) for fold, repeated in by_fold])
    if clean.all() or given.rows["label"][clean].nunique() < len(bench.trials.classes):
        return Finding("duplicates", _status(leaks), said)
    score = given.score(clean)
    return score.finding(
        "duplicates", _status(leaks), f"{said} The other test trials score {score.text}."
    )


def class_by_recording(bench: Bench) -> Finding:
    if leaks := [leak for leak in bench.found.leaks if leak["kind"] not in _REPEATS]:
        said = " ".join(leak["message"] for leak in leaks)
        return Finding("class_by_recording", _status(leaks), said)
    said = "The class does not follow from the subject, the session, the run or the file."
    return Finding("class_by_recording", Status.OK, said)


CONTROLS: dict[str, Callable[[Bench], Finding]] = {
    control.__name__: control
    for control in (
        baseline,
        shuffled_labels,
        frontal_only,
        eog_only,
        before_event,
        trial_order,
        sample_split,
        duplicates,
        class_by_recording,
        table_confounds,
        button_press,
        ocular_correction,
    )
}
