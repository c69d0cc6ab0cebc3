"""The report's tables, formatted from the same numbers as its CSV files."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bistable_dl._viz import text
from bistable_dl._viz.text import MISSING, p_text
from bistable_dl._viz.text_table import Table
from bistable_dl.results.comparison.entry import Entry
from bistable_dl.results.comparison.leaderboards import Board, grouped
from bistable_dl.results.comparison.metrics import BALANCED_ACCURACY, Metric, metric_named
from bistable_dl.results.scores import SCORERS
from bistable_dl.stats import POWER
from bistable_dl.trials import natural_key


def _marked(name: str, marks: Sequence[str]) -> str:
    return f"{name} ({', '.join(marks)})" if marks else name


def _row_marks(row: Any) -> list[str]:
    flags = {"incomplete": not row.complete, "uses test signals": row.uses_test_signals}
    if row.a_saw != row.b_saw:
        flags["uses test signals"] = False
        flags[f"of the test subject, A saw {row.a_saw} and B {row.b_saw}"] = True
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


def tests_note(entries: Sequence[Entry]) -> str:
    """Name the tests against chance, and say why any configuration has none."""
    verdicts, sentences = [entry.verdict for entry in entries], []
    if tests := dict.fromkeys(verdict.test for verdict in verdicts if verdict.test):
        compared = max(verdict.compared for verdict in verdicts)
        holm = f", corrected by Holm's method for {compared} configurations" * (compared > 1)
        sentences.append(f"p tests balanced accuracy against chance{holm}: {'; '.join(tests)}.")
    reach = [v.detectable for v in verdicts if v.test and not v.above_chance]
    if reach := sorted(effect for effect in reach if effect < 1):
        points = " to ".join(dict.fromkeys(map(text.percent, (reach[0], reach[-1]))))
        sentences.append(
            f"Where no effect is shown, the smallest that could have been, with "
            f"{100 * POWER:.0f} % power, is {points} points."
        )
    sentences += dict.fromkeys(verdict.sentence for verdict in verdicts if not verdict.test)
    return " ".join(sentences)


def other_scores(board: Board) -> list[Metric]:
    """Return the scores that a leaderboard shows beside the one that it ranks by."""
    others = map(metric_named, ("balanced_accuracy", "kappa", "f1"))
    return [metric for metric in others if metric != board.metric]


def leaderboard(board: Board, comparisons: pd.DataFrame) -> Table:
    p_values, metric, others = against_best(board, comparisons), board.metric, other_scores(board)
    header = ["Configuration", "Verdict", "p", metric.heading, "95 % interval", "Seed SD"]
    header += [other.heading.replace(" accuracy", "") for other in others]
    sight = {entry.seen_words for entry in board.scored}
    table = Table(
        title=_title("Leaderboard", board),
        header=[*header, "Subjects", "Seeds", "Parameters", "Fit (s)", "p vs first"],
        labels=2,
        rows=[
            [
                _marked(entry.name, board.row_marks(entry)),
                entry.verdict.label,
                p_text(entry.verdict.p_holm),
                metric.shown(entry.score[0]),
                metric.interval(*entry.score[1:]),
                metric.shown(entry.seed_spread(metric)),
                *(other.shown(entry.means[other.name]) for other in others),
                str(len(entry.subjects)),
                str(len(entry.scored)),
                text.rounded_count(entry.n_parameters),
                text.seconds(entry.fit_seconds),
                p_values[entry.name],
            ]
            for entry in board.entries
        ],
        note="Means over subjects, seeds averaged first. "
        + (f"Of each test subject, decoders saw {sight.pop()}. " if len(sight) == 1 else "")
        + tests_note(board.entries),
    )
    return table.without_empty_columns()


def _pair_metric(name: str, ranking: Metric) -> Metric:
    return ranking if name == ranking.name else BALANCED_ACCURACY


def _points(metric: Metric) -> str:
    return "points of " * metric.is_share + metric.words


def comparisons_table(board: Board, rows: pd.DataFrame, most: int | None = None) -> Table:
    cut = most is not None and len(rows) > most
    metric = _pair_metric(rows["metric"].iloc[0], board.metric)
    return Table(
        title=_title("Paired comparisons", board),
        header=["A", "B", "A \N{MINUS SIGN} B", "95 % interval", "dz", "Wins", "p", "p (Holm)"],
        labels=2,
        rows=[
            [
                row.a,
                _marked(row.b, _row_marks(row)),
                metric.shown(row.difference, signed=True),
                metric.interval(row.ci_low, row.ci_high, signed=True),
                text.number(row.effect_size),
                f"{row.a_wins} : {row.b_wins}",
                p_text(row.p_value),
                p_text(row.p_holm),
            ]
            for row in rows.iloc[:most].itertuples()
        ],
        note=f"Differences are in {_points(metric)}; two-sided {'; '.join(rows['test'].unique())}. "
        "dz is the mean difference over its standard deviation. Wins counts the subjects, or the "
        "test's other units, on which A or B did better."
        + f" These are the first {most} of {len(rows)} pairs in comparisons.csv."
        * cut,
    )


def meta_analysis_table(rows: pd.DataFrame, ranking: Metric, most: int | None = None) -> Table:
    metric = _pair_metric(rows["metric"].iloc[0], ranking)
    header = ["A", "B", "Data sets", "Subjects", "A \N{MINUS SIGN} B", "95 % interval"]
    protocols = rows["protocol"].str.replace("_", " ")
    alike = protocols.nunique() == 1
    cut = most is not None and len(rows) > most
    return Table(
        title="Meta-analysis across data sets" + f", {protocols.iloc[0]}" * alike,
        header=[*header, "I² %", "p (Holm)"],
        labels=3,
        rows=[
            [
                row.a,
                row.b,
                _marked(
                    row.data,
                    [protocol] * (not alike) + ["simulated"] * row.simulated + _row_marks(row),
                ),
                str(row.subjects),
                metric.shown(row.difference, signed=True),
                metric.interval(row.ci_low, row.ci_high, signed=True),
                f"{100 * row.heterogeneity:.0f}",
                p_text(row.p_holm),
            ]
            for row, protocol in zip(rows.iloc[:most].itertuples(), protocols, strict=False)
        ],
        note=f"Random-effects mean of the paired differences, in {_points(metric)}. Its interval "
        "is for data sets like these, and is wide when they are few; I² is the share of the "
        "variation that lies between them. p is for these very data sets, and combines their own "
        "tests by Stouffer's method. Results on the same recordings are averaged as one data set."
        + f" These are the first {most} of {len(rows)} pairs in meta_analysis.csv."
        * cut,
    )


def subjects_table(board: Board, entry: Entry) -> Table:
    ours = {name: Metric(name, scorer) for name, scorer in SCORERS.items()}
    metrics = (ours | {entry.metric.name: entry.metric}).values()
    return Table(
        title=_title("Subjects", board),
        header=["Subject", "Trials", *(metric.heading for metric in metrics)],
        rows=[
            [str(subject), f"{row['n']:.0f}", *(m.shown(row[m.name]) for m in metrics)]
            for subject, row in entry.subjects.iterrows()
        ],
        note=f"For sensitivity and specificity, the positive class is {entry.record['classes'][0]}."
        + " Incomplete." * (not entry.finished),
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
