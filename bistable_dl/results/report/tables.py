"""The report's tables, formatted from the same numbers as its CSV files."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bistable_dl._viz import text
from bistable_dl._viz.text import MISSING, interval, p_text, percent
from bistable_dl._viz.text_table import Table
from bistable_dl.results.comparison.leaderboards import Board, Entry, grouped
from bistable_dl.trials import natural_key

TEST_NAMES = {"permutation": "paired permutation test", "wilcoxon": "Wilcoxon signed-rank test"}


def _marked(name: str, marks: Sequence[str]) -> str:
    return f"{name} ({', '.join(marks)})" if marks else name


def _row_marks(row: Any) -> list[str]:
    flags = {"incomplete": not row.complete, "uses test signals": row.uses_test_signals}
    return [mark for mark, true in flags.items() if true]


def _title(what: str, board: Board) -> str:
    return f"{what}: {board.title}" + " (simulated data)" * board.record["simulated"]


def against_best(board: Board, comparisons: pd.DataFrame) -> dict[str, str]:
    """Return, for each configuration, its corrected p-value against the first."""
    best = board.entries[0]
    rows = comparisons[comparisons["a"] == best.name]
    tested = dict(zip(rows["b"], map(p_text, rows["p_holm"]), strict=True))
    return {
        entry.name: MISSING if entry is best else tested.get(entry.name, "not paired")
        for entry in board.entries
    }


def leaderboard(board: Board, comparisons: pd.DataFrame) -> Table:
    p_values = against_best(board, comparisons)
    name = text.capitalised(text.metric_name(board.metric))
    header = ["Configuration", f"{name} %", "95 % interval", "Chance threshold"]
    return Table(
        title=_title("Leaderboard", board),
        header=[*header, "Subjects", "Seeds", "Fit (s)", "p vs first"],
        rows=[
            [
                _marked(entry.name, [mark for mark in entry.marks if mark != "simulated"]),
                percent(entry.score[0]),
                interval(*entry.score[1:]),
                percent(entry.threshold),
                str(len(entry.subjects)),
                str(len(entry.scored)),
                text.seconds(entry.fit_seconds),
                p_values[entry.name],
            ]
            for entry in board.entries
        ],
        note="Means over subjects, seeds averaged first; p is corrected by Holm's method.",
    )


def comparisons_table(board: Board, rows: pd.DataFrame, most: int | None = None) -> Table:
    cut = most is not None and len(rows) > most
    return Table(
        title=_title("Paired comparisons", board),
        header=["A", "B", "A \N{MINUS SIGN} B", "95 % interval", "dz", "Wins", "p", "p (Holm)"],
        labels=2,
        rows=[
            [
                row.a,
                _marked(row.b, _row_marks(row)),
                percent(row.difference, signed=True),
                interval(row.ci_low, row.ci_high, signed=True),
                text.number(row.effect_size),
                f"{row.a_wins} : {row.b_wins}",
                p_text(row.p_value),
                p_text(row.p_holm),
            ]
            for row in rows.iloc[:most].itertuples()
        ],
        note=f"Differences are in points of {text.metric_name(board.metric)}, one per subject; "
        f"two-sided {TEST_NAMES[rows['test'].iloc[0]]}. dz is the mean difference over its "
        "standard deviation. Wins counts the subjects on whom A or B did better."
        + f" These are the first {most} of {len(rows)} pairs in comparisons.csv."
        * cut,
    )


def meta_analysis_table(rows: pd.DataFrame, most: int | None = None) -> Table:
    header = ["A", "B", "Protocol", "Data sets", "Subjects", "A \N{MINUS SIGN} B", "95 % interval"]
    cut = most is not None and len(rows) > most
    return Table(
        title="Meta-analysis across data sets",
        header=[*header, "I² %", "p (Holm)"],
        labels=4,
        rows=[
            [
                row.a,
                row.b,
                row.protocol.replace("_", " "),
                _marked(row.data, ["simulated"] * row.simulated + _row_marks(row)),
                str(row.subjects),
                percent(row.difference, signed=True),
                interval(row.ci_low, row.ci_high, signed=True),
                f"{100 * row.heterogeneity:.0f}",
                p_text(row.p_holm),
            ]
            for row in rows.iloc[:most].itertuples()
        ],
        note="Random-effects mean of the paired differences, in points; I² is the share of their "
        "variation that lies between data sets. p combines the data sets' own tests by Stouffer's "
        "method. Results on the same recordings are averaged as one data set."
        + f" These are the first {most} of {len(rows)} pairs in meta_analysis.csv."
        * cut,
    )


def subjects_table(board: Board, entry: Entry) -> Table:
    scores = ["accuracy", "balanced_accuracy", "roc_auc", "sensitivity", "specificity"]
    scores.append("chance_threshold")
    return Table(
        title=_title("Subjects", board),
        header=["Subject", "Trials", *(text.capitalised(text.metric_name(s)) for s in scores)],
        rows=[
            [str(subject), f"{row['n']:.0f}", *(percent(row[score]) for score in scores)]
            for subject, row in entry.subjects.iterrows()
        ],
        note=f"In %. The positive class is {entry.record['classes'][0]}."
        + " Incomplete." * (not entry.testable),
    )


def dropped_trials(boards: Sequence[Board]) -> pd.DataFrame:
    """Return the counts of each run's record, once for configurations that lost the same trials."""
    return pd.DataFrame(
        [
            {"data": board.data, "protocol": board.protocol, "configurations": name, **row}
            for board in boards
            for name, record in _distinct_drops(board)
            for row in record["dropped"]
        ],
        columns=["data", "protocol", "configurations", "subject", "label", "reason", "count"],
    )


def _distinct_drops(board: Board) -> list[tuple[str, dict[str, Any]]]:
    sets = grouped(
        board.entries, lambda e: text.setting([e.record["dropped"], e.record["n_trials"]])
    )
    return [
        ("all" if len(sets) == 1 else "; ".join(entry.name for entry in alike), alike[0].record)
        for alike in sets
    ]


def _tally(rows: Sequence[dict[str, Any]], key: str, most: int = 6) -> str:
    counts: Counter[str] = Counter()
    for row in sorted(rows, key=lambda row: natural_key(str(row[key]))):
        counts[str(row[key]) or "unknown"] += row["count"]
    more = f", {len(counts) - most} more" if len(counts) > most else ""
    return ", ".join(f"{name} ({count})" for name, count in counts.most_common(most)) + more


def dropped_table(board: Board) -> Table:
    drops = _distinct_drops(board)
    first = 0 if len(drops) > 1 else 1
    rows = [
        [
            text.shortened(name, 80),
            alike[0]["reason"],
            _tally(alike, "label"),
            _tally(alike, "subject"),
            str(sum(row["count"] for row in alike)),
            str(record["n_trials"]),
        ][first:]
        for name, record in drops
        for alike in grouped(record["dropped"], lambda row: row["reason"])
    ]
    return Table(
        title=_title("Trials dropped", board),
        header=["Configurations", "Reason", "Classes", "Subjects", "Dropped", "Kept"][first:],
        labels=4 - first,
        rows=rows,
    )
