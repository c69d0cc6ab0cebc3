"""What ``train`` prints when it is done."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bistable_dl._viz.text import p_text, printable
from bistable_dl.cli.console import say
from bistable_dl.cli.train.job import Job
from bistable_dl.errors import InputError, listing
from bistable_dl.evaluation import outdated
from bistable_dl.results.claims.runs import headline_rows
from bistable_dl.results.comparison.entry import INCOMPLETE, UNEQUAL, Entry
from bistable_dl.results.comparison.leaderboards import grouped, leaderboards
from bistable_dl.results.comparison.overview import Overview
from bistable_dl.results.report.tables import tests_note
from bistable_dl.results.run import Run, open_run
from bistable_dl.results.scores import score_by

_MOST_NOTES = 6


def _percent(value: float) -> str:
    return "" if np.isnan(value) else f"{100 * value:.1f}"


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


def _print_cautions(entries: Sequence[Entry], said: str = "") -> None:
    for caution in dict.fromkeys(caution for entry in entries for caution in entry.cautions):
        if caution not in said:
            say(f"Warning: {printable(caution)}", "bold yellow")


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
    record, entry = run.record, Entry(run.name, (run,))
    origin = " (SIMULATED data)" if run.simulated else ""
    say(f"\n{record['model']} on {record['data']}{origin}, {record['protocol']}", "bold")
    say(_state(run), None if run.complete else "bold yellow")
    if len(run.predictions):
        _print_scores(run, entry)
    _print_cautions([entry], said=entry.verdict.sentence if len(run.predictions) else "")
    for note in _notes(run):
        say(f"Note: {note}", "dim")
    say(f"Results: {run.path}")


def _print_scores(run: Run, entry: Entry) -> None:
    rows = [
        [
            str(row.Index),
            f"{row.n:.0f}",
            _percent(row.accuracy),
            _percent(row.balanced_accuracy),
            "" if np.isnan(row.roc_auc) else f"{row.roc_auc:.3f}",
        ]
        for row in entry.subjects.itertuples()
    ]
    _print_table(["subject", "trials", "accuracy %", "balanced %", "ROC AUC"], rows)
    headline, remark = headline_rows(run.predictions, run.record["tags"])
    if remark:
        say(remark)
    for tag in run.record["tags"]:
        shown = headline if tag == "source" else run.predictions
        parts = score_by(shown, run.classes, [tag, "subject"])
        means = parts.groupby(tag, sort=False)["accuracy"].mean()
        _print_table([tag, "mean accuracy %"], [[str(k), _percent(v)] for k, v in means.items()])
    mean, low, high = entry.score
    interval = "" if np.isnan(low) else f" (95 % interval {_percent(low)} to {_percent(high)})"
    say(f"\nMean accuracy{'' if run.complete else ' so far'}: {_percent(mean)} %{interval}", "bold")
    if UNEQUAL in entry.marks:
        rate = _percent(entry.commonest_answer_rate)
        say(f"Classes are unequal: always giving the commonest answer scores {rate} %.")
    say(entry.verdict.sentence, "bold")
    say(f"Of each test subject, the decoder saw {entry.seen_words}.")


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
        adapts = any(note.startswith("adapt=") for note in run.record["notes"])
        user = "this configuration" if adapts else "preprocessing"
        notes.insert(0, f"{user} used the test subjects' unlabelled trials.")
    return notes


def print_job_line(job: Job, position: str = "") -> None:
    """Print one line as a job of a sweep ends."""
    state = "FAILED" if job.failures else f"{job.fitted} folds fitted" if job.fitted else "found"
    say(f"{position}{job.label or (job.folder and job.folder.name)}: {state}")


def _sweep_row(jobs: Sequence[Job], runs: Sequence[Run | None], entry: Entry | None) -> list[str]:
    """Describe the jobs of one configuration, which differ in their seed or their fold."""
    words = [job.label.split() for job in jobs]
    label = [w for w in words[0] if "protocol.fold=" not in w and all(w in own for own in words)]
    states = dict.fromkeys("done" if run and run.complete else _state(run) for run in runs)
    marks = [mark for mark in (entry.marks if entry else []) if mark != INCOMPLETE]
    row = [" ".join(label) or (entry.name if entry else ""), ", ".join([*states, *marks])]
    if entry is None or not entry.scored:
        return [*row, *[""] * 6]
    mean, low, high = entry.score
    spread = _percent(entry.seed_spread(entry.metric))
    return [
        *row,
        entry.verdict.label,
        str(len(entry.scored)),
        _percent(mean) + f" ±{spread}" * bool(spread),
        "" if np.isnan(low) else f"{_percent(low)}-{_percent(high)}",
        _percent(entry.means["balanced_accuracy"]),
        p_text(entry.verdict.p_holm),
    ]


def print_sweep(jobs: Sequence[Job]) -> None:
    """Print a row for each configuration, its seeds averaged; then models by data sets."""
    stored = [
        (same[0], stored_run(same[0])) for same in grouped(jobs, lambda job: job.folder or id(job))
    ]
    boards = leaderboards(run for _, run in stored if run)
    entries = {entry.record["setup_digest"]: entry for board in boards for entry in board.entries}
    rows = []
    for seeds in grouped(stored, lambda s: s[1].record["setup_digest"] if s[1] else id(s[0])):
        own, runs = zip(*seeds, strict=True)
        rows.append(_sweep_row(own, runs, runs[0] and entries[runs[0].record["setup_digest"]]))
    scores = ["seeds", "accuracy %", "95 % interval", "balanced %", "p"]
    _print_table(["configuration", "state", "verdict", *scores], rows, text=3)
    scored = [entry for entry in entries.values() if entry.scored]
    if scored:
        say(printable(tests_note(scored)))
    if any(board.unequal_sight for board in boards) and len(boards) == 1:
        for alike in grouped(scored, lambda entry: entry.seen_words):
            names = listing(entry.name for entry in alike)
            say(f"Saw {alike[0].seen_words} of the test subject: {names}.")
    _print_cautions(scored)
    for note in dict.fromkeys(n for _, run in stored if run for n in outdated.notes(run.path)):
        say(printable(f"Note: {note}"))
    if len(boards) > 1:
        title, _, rest = Overview(boards).table().to_text().partition("\n")
        say(f"\n{title}", "bold")
        say(rest)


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
