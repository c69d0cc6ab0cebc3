"""Paired comparisons within a leaderboard, and their meta-analysis across data sets."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import combinations
from typing import Any

import pandas as pd

from bistable_dl import stats
from bistable_dl._cache.hashing import digest
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.leaderboards import Board, Entry, grouped, mark_columns, origin
from bistable_dl.results.scores import mean_interval
from bistable_dl.trials import natural_key

_VERDICT = ("p_value", "p_holm", "significant", "simulated", "complete", "uses_test_signals")
COMPARISON_COLUMNS = (
    *("data", "protocol", "a", "b", "metric", "test", "subjects", "mean_a", "mean_b"),
    *("difference", "ci_low", "ci_high", "effect_size", "a_wins", "b_wins", *_VERDICT),
)
META_COLUMNS = (
    *("protocol", "a", "b", "metric", "test", "data_sets", "data", "subjects"),
    *("difference", "ci_low", "ci_high", "heterogeneity", *_VERDICT),
)


def families(board: Board) -> list[list[Entry]]:
    """Return the sets of finished configurations that share their trials and protocol."""
    return grouped((entry for entry in board.entries if entry.testable), lambda e: e.pairing)


def _paired(a: Entry, b: Entry) -> pd.DataFrame:
    return pd.DataFrame({"a": a.subjects[a.metric], "b": b.subjects[b.metric]}).dropna()


def _adjusted(family: list[dict[str, Any]]) -> list[dict[str, Any]]:
    adjusted = stats.holm([row["p_value"] for row in family])
    return [
        row | {"p_holm": p, "significant": bool(p <= stats.ALPHA)}
        for row, p in zip(family, adjusted, strict=True)
    ]


def _contrast(a: Entry, b: Entry, test: str) -> dict[str, Any]:
    scores = _paired(a, b)
    differences = (scores["a"] - scores["b"]).to_numpy()
    return {
        "a": a.name,
        "b": b.name,
        "metric": a.metric,
        "test": test,
        "subjects": len(scores),
        "mean_a": scores["a"].mean(),
        "mean_b": scores["b"].mean(),
        **dict(zip(("difference", "ci_low", "ci_high"), mean_interval(differences), strict=True)),
        "effect_size": stats.effect_size(differences),
        "a_wins": int((differences > 1e-9).sum()),
        "b_wins": int((differences < -1e-9).sum()),
        "p_value": stats.paired_p_value(differences, test),
        **mark_columns(a.marks + b.marks),
    }


def comparison_table(boards: Sequence[Board], test: str = "permutation") -> pd.DataFrame:
    """Return ``comparisons.csv``: every pair of a family, the higher ranked as ``a``.

    Holm's correction covers all the pairs, because the winner was not named in advance.
    """
    rows = [
        {"data": board.data, "protocol": board.protocol, **row}
        for board in boards
        for family in families(board)
        for row in _adjusted([_contrast(a, b, test) for a, b in combinations(family, 2)])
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


def _decoder(entry: Entry) -> str:
    return digest(naming.only(entry.settings, naming.DECODER_GROUPS))


def _rivals(boards: Sequence[Board]) -> dict[tuple[str, str], list[tuple[Entry, Entry]]]:
    """Find, for each two decoders, the configurations that differ in nothing else."""
    rivals: dict[tuple[str, str], list[tuple[Entry, Entry]]] = {}
    for family in (family for board in boards for family in families(board)):
        for alike in grouped(family, lambda entry: digest(_preprocessing(entry))):
            for (one, a), (other, b) in combinations(sorted(_by_decoder(alike).items()), 2):
                rivals.setdefault((one, other), []).append((a, b))
    return rivals


def _by_decoder(entries: Sequence[Entry]) -> dict[str, Entry]:
    return {_decoder(entry): entry for entry in entries}


def _preprocessing(entry: Entry) -> naming.Settings:
    return naming.only(entry.settings, ["data"]) | {"data.path": None}


def _pool(boards: Sequence[Board], test: str) -> list[dict[str, Any]]:
    decoders = _by_decoder([entry for board in boards for entry in board.entries])
    settings = [naming.only(entry.settings, naming.DECODER_GROUPS) for entry in decoders.values()]
    names = dict(zip(decoders, naming.names(settings), strict=True))
    studies = [(members[0].data, _rivals(members)) for members in _independent(boards)]
    rows = []
    for pair in dict.fromkeys(pair for _, rivals in studies for pair in rivals):
        found, marks = {}, []
        for data, rivals in studies:
            if pair in rivals:
                scores = pd.concat([_paired(a, b) for a, b in rivals[pair]]).groupby(level=0).mean()
                if len(scores) > 1:
                    found[data] = (scores["a"] - scores["b"]).to_numpy()
                    marks += [mark for a, b in rivals[pair] for mark in a.marks + b.marks]
        if len(found) < 2:
            continue
        pooled = stats.meta_analysis(list(found.values()), test)
        if pooled.difference < 0:
            pair, pooled = pair[::-1], stats.meta_analysis([-x for x in found.values()], test)
        rows.append(
            {"protocol": boards[0].protocol, "a": names[pair[0]], "b": names[pair[1]]}
            | {"metric": boards[0].metric, "test": test, "data_sets": len(found)}
            | {"data": "; ".join(found), "subjects": sum(map(len, found.values()))}
            | {"ci_low": pooled.low, "ci_high": pooled.high, **asdict(pooled)}
            | mark_columns(marks)
        )
    return _adjusted(sorted(rows, key=lambda row: (row["p_value"], natural_key(row["a"]))))


def meta_table(boards: Sequence[Board], test: str = "permutation") -> pd.DataFrame:
    """Pool each two decoders over the data sets that have both, within one kind of protocol.

    Simulated data are never pooled with real data.
    """
    alike = grouped(boards, lambda board: (board.record["simulated"], board.protocol))
    rows = [row for members in alike for row in _pool(members, test)]
    return pd.DataFrame(rows, columns=list(META_COLUMNS))
