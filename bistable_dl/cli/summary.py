"""What ``train`` prints when it is done."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from rich import box
from rich.table import Table

from bistable_dl.cli.console import console, say
from bistable_dl.cli.job import Job
from bistable_dl.errors import InputError, listing
from bistable_dl.results.run import Run, open_run
from bistable_dl.results.scores import chance_threshold, mean_interval, score_by
from bistable_dl.results.statistics import effective_count

_MOST_NOTES = 6


def _percent(value: float) -> str:
    return "" if np.isnan(value) else f"{100 * value:.1f}"


def _mean(values: Sequence[float]) -> str:
    mean, low, high = mean_interval(values)
    interval = "" if np.isnan(low) else f" (95 % interval {_percent(low)} to {_percent(high)})"
    return f"{_percent(mean)} %{interval}"


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for number, heading in enumerate(headings):
        table.add_column(heading, justify="right" if number else "left", overflow="fold")
    return table


def _threshold(run: Run) -> float:
    """The chance threshold of a mean over subjects, in which small subjects weigh as much."""
    counts = run.predictions.groupby("subject")["trial"].nunique()
    return chance_threshold(effective_count(counts), len(run.classes))


def stored_run(job: Job) -> Run | None:
    with suppress(InputError):
        return open_run(job.folder) if job.folder else None
    return None


def _state(run: Run | None) -> str:
    if run is None:
        return "no results"
    counts = f"{run.record['folds_done']} of {run.record['n_folds']} folds"
    return counts if run.complete else f"INCOMPLETE: {counts}"


def print_run(run: Run) -> None:
    """Print one configuration's closing table."""
    record = run.record
    origin = " (SIMULATED data)" if run.simulated else ""
    say(f"\n{record['model']} on {record['data']}{origin}, {record['protocol']}", "bold")
    say(_state(run), None if run.complete else "bold yellow")
    if len(run.predictions):
        say()
        _print_scores(run)
    for note in _notes(run):
        say(f"Note: {note}", "dim")
    say(f"Results: {run.path}")


def _print_scores(run: Run) -> None:
    scores = run.subject_scores()
    table = _table("subject", "trials", "accuracy %", "balanced %", "ROC AUC", "chance up to %")
    for row in scores.itertuples():
        auc = "" if np.isnan(row.roc_auc) else f"{row.roc_auc:.3f}"
        shares = map(_percent, (row.accuracy, row.balanced_accuracy))
        table.add_row(row.subject, str(row.n), *shares, auc, _percent(row.chance_threshold))
    console.print(table)
    for tag in run.record["tags"]:
        table = _table(tag, "mean accuracy %")
        parts = score_by(run.predictions, run.classes, [tag, "subject"])
        for value, accuracy in parts.groupby(tag, sort=False)["accuracy"].mean().items():
            table.add_row(str(value), _percent(accuracy))
        say()
        console.print(table)
    over = "".join(f", over every {tag}" for tag in run.record["tags"])
    partial = "" if run.complete else " so far"
    say(f"\nMean accuracy{partial}{over}: {_mean(scores['accuracy'])}", "bold")
    n = run.predictions["trial"].nunique()
    say(f"Chance threshold for {n} trials: {_percent(_threshold(run))} %")
    majority = run.predictions["label"].value_counts(normalize=True).max()
    if majority > max(_threshold(run), 1 / len(run.classes) + 0.05):
        say(f"Classes are unequal: always naming the largest scores {_percent(majority)} %.")
        if scores["balanced_accuracy"].notna().any():
            say(f"Judge by mean balanced accuracy: {_mean(scores['balanced_accuracy'])}")


def _notes(run: Run) -> list[str]:
    lost: dict[str, int] = {}
    for row in run.record["dropped"]:
        lost[row["reason"]] = lost.get(row["reason"], 0) + row["count"]
    notes = list(run.record["notes"])
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES - 1 :] = [f"{len(notes) - _MOST_NOTES + 1} more notes are in run.json."]
    if lost:
        notes.insert(0, "trials dropped: " + "; ".join(f"{n} {why}" for why, n in lost.items()))
    if run.record["uses_test_signals"]:
        notes.insert(0, "preprocessing used the test subjects' unlabelled trials.")
    return notes


def print_job_line(job: Job, position: str = "") -> None:
    """Print one line as a job of a sweep ends."""
    state = "FAILED" if job.failures else f"{job.fitted} folds fitted" if job.fitted else "found"
    say(f"{position}{job.label or (job.folder and job.folder.name)}: {state}")


def print_sweep(jobs: Sequence[Job]) -> None:
    """Print a row for each configuration; jobs that share one's folds share its row."""
    table = _table("configuration", "accuracy %", "95 % interval", "chance up to %", "state")
    first: dict[object, Job] = {}
    for job in jobs:
        first.setdefault(job.folder or id(job), job)
    for job in first.values():
        run = stored_run(job)
        label = " ".join(word for word in job.label.split() if "protocol.fold=" not in word)
        cells = ["", "", ""]
        if run is not None and len(run.predictions):
            mean, low, high = mean_interval(run.subject_scores()["accuracy"])
            interval = "" if np.isnan(low) else f"{_percent(low)}-{_percent(high)}"
            cells = [_percent(mean), interval, _percent(_threshold(run))]
        marks = ["done" if run and run.complete else _state(run)]
        marks += ["simulated"] * bool(run and run.simulated)
        marks += ["uses test signals"] * bool(run and run.record["uses_test_signals"])
        table.add_row(label, *cells, ", ".join(marks))
    say()
    console.print(table)


def failure_lines(jobs: Sequence[Job]) -> list[str]:
    """Return each distinct cause once, with the jobs and folds that it stopped."""
    places: dict[str, list[str]] = {}
    for job in jobs:
        for failure in job.failures:
            fold = "" if failure.fold is None else f"fold {failure.fold}"
            places.setdefault(failure.error, []).append(f"{job.label} {fold}".strip())
    return [
        f"{listing(where, 6)}: {error}" if any(where) else error for error, where in places.items()
    ]
