"""What ``train`` prints when it is done."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bistable_dl.cli.console import say
from bistable_dl.cli.train.job import Job
from bistable_dl.errors import InputError, listing
from bistable_dl.results.comparison.leaderboards import (
    INCOMPLETE,
    UNEQUAL,
    Entry,
    headline_rows,
    run_marks,
)
from bistable_dl.results.run import Run, open_run
from bistable_dl.results.scores import mean_interval, score_by

_MOST_NOTES = 6
_CHANCE = "chance up to %"


def _percent(value: float) -> str:
    return "" if np.isnan(value) else f"{100 * value:.1f}"


def _mean(values: Sequence[float]) -> str:
    mean, low, high = mean_interval(values)
    interval = "" if np.isnan(low) else f" (95 % interval {_percent(low)} to {_percent(high)})"
    return f"{_percent(mean)} %{interval}"


def _print_table(headings: Sequence[str], rows: Sequence[Sequence[str]], text: int = 1) -> None:
    """Align the first ``text`` columns left and the rest right. No cell is ever cut or folded."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    say()
    for row in (headings, ["-" * width for width in widths], *rows):
        cells = [
            cell.ljust(widths[n]) if n < text else cell.rjust(widths[n])
            for n, cell in enumerate(row)
        ]
        say("  ".join(cells).rstrip(), "bold" if row is headings else None)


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
        _print_scores(run)
    for note in _notes(run):
        say(f"Note: {note}", "dim")
    say(f"Results: {run.path}")


def _print_scores(run: Run) -> None:
    entry = Entry(run.name, (run,))
    scores = entry.subjects
    rows = [
        [
            str(row.Index),
            f"{row.n:.0f}",
            _percent(row.accuracy),
            _percent(row.balanced_accuracy),
            "" if np.isnan(row.roc_auc) else f"{row.roc_auc:.3f}",
            _percent(row.chance_threshold),
        ]
        for row in scores.itertuples()
    ]
    _print_table(["subject", "trials", "accuracy %", "balanced %", "ROC AUC", _CHANCE], rows)
    if remark := headline_rows(run.predictions, run.record["tags"])[1]:
        say(remark)
    so_far = "" if run.complete else " so far"
    say(f"\nMean accuracy{so_far}: {_mean(scores['accuracy'])}", "bold")
    say(f"Chance threshold for {scores['n'].sum():.0f} trials: {_percent(entry.threshold)} %")
    if UNEQUAL in entry.marks:
        majority = _percent(entry.majority_rate)
        say(f"Classes are unequal: always naming the largest scores {majority} %.")
        if scores["balanced_accuracy"].notna().any():
            say(f"Judge by mean balanced accuracy: {_mean(scores['balanced_accuracy'])}")
    for tag in run.record["tags"]:
        parts = score_by(run.predictions, run.classes, [tag, "subject"])
        means = parts.groupby(tag, sort=False)["accuracy"].mean()
        _print_table([tag, "mean accuracy %"], [[str(k), _percent(v)] for k, v in means.items()])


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
    rows = []
    first: dict[object, Job] = {}
    for job in jobs:
        first.setdefault(job.folder or id(job), job)
    for job in first.values():
        run = stored_run(job)
        label = " ".join(word for word in job.label.split() if "protocol.fold=" not in word)
        cells = ["", "", ""]
        if run is not None and len(run.predictions):
            entry = Entry(run.name, (run,))
            mean, low, high = entry.score
            interval = "" if np.isnan(low) else f"{_percent(low)}-{_percent(high)}"
            cells = [_percent(mean), interval, _percent(entry.threshold)]
        marks = ["done" if run and run.complete else _state(run)]
        marks += [mark for mark in run_marks([run] if run else []) if mark != INCOMPLETE]
        rows.append([label, ", ".join(marks), *cells])
    _print_table(["configuration", "state", "accuracy %", "95 % interval", _CHANCE], rows, text=2)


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
