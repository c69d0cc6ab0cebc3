"""Ways to divide rows of the trial table. None of them ever divides a ``group``."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.results.claims.timeline import positions
from bistable_dl.trials import natural_key

Rows = NDArray[np.intp]
NO_ROWS: Rows = np.empty(0, dtype=np.intp)


def joined(parts: list[Rows]) -> Rows:
    """Return the rows of all parts, in table order."""
    return np.sort(np.concatenate([NO_ROWS, *parts]))


def without(rows: Rows, *others: Rows) -> Rows:
    """Return the rows that are in none of the others."""
    return np.setdiff1d(rows, joined(list(others)))


def by_value(table: pd.DataFrame, rows: Rows, column: str) -> dict[str, Rows]:
    """Sort rows by a column's value as text, in natural order."""
    values = table[column].iloc[rows].to_numpy(dtype=object)
    numbers, keys = pd.factorize(np.array(list(map(str, values)), dtype=object))
    found = {key: rows[own] for key, own in zip(keys, positions(numbers), strict=True)}
    return {key: found[key] for key in sorted(found, key=natural_key)}


def groups_in_time(table: pd.DataFrame, rows: Rows) -> list[Rows]:
    """Return each group's rows, by recording and then by onset."""
    onsets = table["onset"].to_numpy(dtype=float)
    recordings = by_value(table, rows, "recording").values()
    ordered = np.concatenate(
        [NO_ROWS, *(part[np.argsort(onsets[part], kind="stable")] for part in recordings)]
    )
    codes, _ = pd.factorize(table["group"].iloc[ordered])
    return np.split(ordered[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes)))[:-1]


def _by_labels(table: pd.DataFrame, groups: list[Rows]) -> list[list[Rows]]:
    """Sort groups by the set of labels in them, keeping their order."""
    labels = table["label"].to_numpy()
    strata: dict[tuple[str, ...], list[Rows]] = {}
    for group in groups:
        strata.setdefault(tuple(sorted(set(labels[group]))), []).append(group)
    return [strata[key] for key in sorted(strata)]


def shuffled(parts: list[Rows], rng: np.random.Generator) -> list[Rows]:
    return [parts[index] for index in rng.permutation(len(parts))]


def deal(parts: list[Rows], hands: int) -> list[Rows]:
    """Deal the parts in turn into at most ``hands`` sets of rows."""
    return [joined(parts[hand::hands]) for hand in range(min(hands, len(parts)))]


def contiguous_blocks(table: pd.DataFrame, rows: Rows, blocks: int) -> list[Rows]:
    """Cut the rows into stretches of time with equal numbers of groups."""
    groups = groups_in_time(table, rows)
    cuts = np.array_split(np.arange(len(groups)), min(blocks, len(groups)))
    return [joined([groups[index] for index in cut]) for cut in cuts]


def stratified_folds(
    table: pd.DataFrame, rows: Rows, folds: int, rng: np.random.Generator
) -> list[Rows]:
    """Deal groups at random, so that each fold has a like share of each class and subject."""
    subjects = table["subject"].to_numpy()
    strata = _by_labels(table, shuffled(groups_in_time(table, rows), rng))
    return deal([g for s in strata for g in sorted(s, key=lambda g: subjects[g[0]])], folds)


def sample_per_class(
    table: pd.DataFrame, rows: Rows, count: int, rng: np.random.Generator
) -> Rows | None:
    """Draw groups until each class has ``count`` trials; ``None`` if a class has too few.

    With the same generator state, a larger sample contains a smaller one.
    """
    labels = table["label"].to_numpy()
    wanted = dict.fromkeys(labels[rows], count)
    chosen = []
    for group in shuffled(groups_in_time(table, rows), rng):
        if any(wanted[label] > 0 for label in labels[group]):
            chosen.append(group)
            for label in labels[group]:
                wanted[label] -= 1
    return None if max(wanted.values(), default=1) > 0 else joined(chosen)


def _held(share: float, available: int) -> int:
    """How many to hold out: at least one if any is asked for, and never all."""
    return 0 if share == 0 else min(max(1, round(share * available)), available - 1)


def last_of_each_class(table: pd.DataFrame, rows: Rows, share: float) -> Rows:
    """Return the latest groups of each class, for each subject."""
    held = []
    for own in by_value(table, rows, "subject").values():
        for stratum in _by_labels(table, groups_in_time(table, own)):
            held += stratum[len(stratum) - _held(share, len(stratum)) :]
    return joined(held)


def validation_rows(
    table: pd.DataFrame, rows: Rows, share: float, seed: int, whole_subjects: bool = True
) -> Rows:
    """Return whole subjects if that leaves every class to train on, else the latest trials."""
    if share == 0:
        return NO_ROWS
    labels, groups = table["label"].to_numpy(), pd.factorize(table["group"])[0]
    subjects = list(by_value(table, rows, "subject").values())
    if whole_subjects and len(subjects) > 1:
        chosen = shuffled(subjects, np.random.default_rng(seed))[: _held(share, len(subjects))]
        held = np.isin(groups[rows], groups[joined(chosen)])
        if set(labels[rows[~held]]) == set(labels[rows]):
            return rows[held]
    return rows[np.isin(groups[rows], groups[last_of_each_class(table, rows, share)])]


def inner_folds(table: pd.DataFrame, folds: int, rng: np.random.Generator) -> list[Rows]:
    """Divide training trials for a search: by whole subjects, or in time if there is one."""
    rows = np.arange(len(table))
    subjects = list(by_value(table, rows, "subject").values())
    if len(subjects) > 1:
        return deal(shuffled(subjects, rng), folds)
    parts: list[list[Rows]] = [[] for _ in range(folds)]
    for stratum in _by_labels(table, groups_in_time(table, rows)):
        for position, group in enumerate(stratum):
            parts[position * folds // len(stratum)].append(group)
    return [joined(part) for part in parts if part]
