"""Paired comparisons within a leaderboard, and their meta-analysis across data sets."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import combinations
from typing import Any

import pandas as pd

from bistable_dl import stats
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import Entry, mark_columns
from bistable_dl.results.comparison.leaderboards import Board, grouped, origin
from bistable_dl.stats import UnitScores
from bistable_dl.trials import natural_key

_VERDICT = ("p_value", "p_holm", "significant", *mark_columns([]), "a_saw", "b_saw")
COMPARISON_COLUMNS = (
    *("data", "protocol", "a", "b", "metric", "test", "subjects", "mean_a", "mean_b"),
    *("difference", "ci_low", "ci_high", "effect_size", "a_wins", "b_wins", *_VERDICT),
)
META_COLUMNS = (
    *("protocol", "a", "b", "metric", "test", "data_sets", "data", "subjects"),
    *("difference", "ci_low", "ci_high", "heterogeneity", *_VERDICT),
)


def families(board: Board) -> list[list[Entry]]:
    """Return the sets of testable configurations that share their trials and protocol."""
    return grouped(
        (entry for entry in board.entries if entry.paired),
        lambda e: (e.pairing, e.paired and (e.paired[0].name, e.paired[1].noun)),
    )


def _scores(entry: Entry) -> UnitScores:
    assert entry.paired
    return entry.paired[1]


def _adjusted(family: list[dict[str, Any]]) -> list[dict[str, Any]]:
    adjusted = stats.holm([row["p_value"] for row in family])
    return [
        row | {"p_holm": p, "significant": bool(p <= stats.ALPHA)}
        for row, p in zip(family, adjusted, strict=True)
    ]


def _about(pairs: Sequence[tuple[Entry, Entry]]) -> dict[str, Any]:
    def joined(words: Iterator[str]) -> str:
        return " or ".join(dict.fromkeys(words))

    return {
        "metric": joined(a.paired[0].name for a, _ in pairs if a.paired),
        "a_saw": joined(a.seen for a, _ in pairs),
        "b_saw": joined(b.seen for _, b in pairs),
        **mark_columns([mark for a, b in pairs for mark in a.marks + b.marks]),
    }


def _contrast(a: Entry, b: Entry, test: str) -> dict[str, Any]:
    differences = _scores(a) - _scores(b)
    estimate, each = differences.estimate(), differences.by_unit()
    name, p_value = stats.paired_test(differences, test)
    return {
        "a": a.name,
        "b": b.name,
        "test": name,
        "subjects": len(a.subjects.index.intersection(b.subjects.index)),
        "mean_a": _scores(a).mean,
        "mean_b": _scores(b).mean,
        "difference": estimate.mean,
        **dict(zip(("ci_low", "ci_high"), estimate.interval, strict=True)),
        "effect_size": stats.effect_size(each),
        "a_wins": int((each > 1e-9).sum()),
        "b_wins": int((each < -1e-9).sum()),
        "p_value": p_value,
        **_about([(a, b)]),
    }


def comparison_table(boards: Sequence[Board], test: str = "permutation") -> pd.DataFrame:
    """Return ``comparisons.csv``: every pair of a family, the higher ranked as ``a``.

    Holm's correction covers all of a leaderboard's pairs, since no winner was named in advance.
    """
    rows = [
        {"data": board.data, "protocol": board.protocol, **row}
        for board in boards
        for row in _adjusted(
            [
                _contrast(a, b, test)
                for family in families(board)
                for a, b in combinations(family, 2)
            ]
        )
    ]
    return pd.DataFrame(rows, columns=list(COMPARISON_COLUMNS))


def _independent(boards: Sequence[Board]) -> list[list[Board]]:
    """Gather boards that share a recording: their results are not separate evidence."""
    sets: list[tuple[set[str], list[Board]]] = []
    for board in boards:
        run = board.entries[0].runs[0]
        files = {origin(run), *map(str, run.record["inputs"].values())}
        members = [board]
        for other in [known for known in sets if known[0] & files]:
            sets.remove(other)
            files, members = files | other[0], other[1] + members
        sets.append((files, members))
    return [members for _, members in sets]


def _rivals(boards: Sequence[Board]) -> dict[tuple[str, str], list[tuple[Entry, Entry]]]:
    """Name each pair, leaving out the preprocessing where both have the same."""
    rivals: dict[tuple[str, str], list[tuple[Entry, Entry]]] = {}
    for family in (family for board in boards for family in families(board)):
        for a, b in combinations(sorted(family, key=lambda e: (e.decoder, e.name)), 2):
            data = [naming.only(entry.settings, ["data"]) for entry in (a, b)]
            alike = a.decoder != b.decoder and not any(naming.differences(data))
            names = (a.decoder, b.decoder) if alike else (a.name, b.name)
            rivals.setdefault(names, []).append((a, b))
    return rivals


def _mean_difference(pairs: Sequence[tuple[Entry, Entry]]) -> UnitScores:
    """Average the differences that one set of recordings gave, unit by unit."""
    found = [_scores(a) - _scores(b) for a, b in pairs]
    kind = found[0].noun, found[0].dependence, found[0].strata
    alike = [one for one in found if (one.noun, one.dependence, one.strata) == kind]
    items = grouped((item for one in alike for item in one.values.items()), lambda item: item[0])
    means = {same[0][0]: sum(value for _, value in same) / len(same) for same in items}
    return replace(found[0], values=means)


def _pool(boards: Sequence[Board], test: str) -> list[dict[str, Any]]:
    studies = [(members[0].data, _rivals(members)) for members in _independent(boards)]
    rows = []
    for names in dict.fromkeys(names for _, rivals in studies for names in rivals):
        found = {
            data: rivals[names]
            for data, rivals in studies
            if names in rivals and _mean_difference(rivals[names]).estimate().freedom > 0
        }
        if len(found) < 2:
            continue
        pooled = stats.meta_analysis(list(map(_mean_difference, found.values())), test)
        if pooled.difference < 0:
            names, found = names[::-1], {k: [(b, a) for a, b in v] for k, v in found.items()}
            pooled = stats.meta_analysis(list(map(_mean_difference, found.values())), test)
        subjects = sum(max(len(a.subjects) for a, _ in pairs) for pairs in found.values())
        rows.append(
            {"protocol": boards[0].protocol, "a": names[0], "b": names[1], "test": "Stouffer"}
            | {"data_sets": len(found), "data": "; ".join(found), "subjects": subjects}
            | {"ci_low": pooled.low, "ci_high": pooled.high, **asdict(pooled)}
            | _about([pair for pairs in found.values() for pair in pairs])
        )
    return _adjusted(sorted(rows, key=lambda row: (row["p_value"], natural_key(row["a"]))))


def meta_table(boards: Sequence[Board], test: str = "permutation") -> pd.DataFrame:
    """Pool each two decoders over the data sets that have both, within one kind of protocol.

    Simulated data are never pooled with real data.
    """
    alike = grouped(boards, lambda board: (board.record["simulated"], board.protocol))
    rows = [row for members in alike if len(members) > 1 for row in _pool(members, test)]
    return pd.DataFrame(rows, columns=list(META_COLUMNS))
