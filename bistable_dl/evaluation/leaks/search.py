"""All the leaks of one configuration, from its trials and its folds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from bistable_dl.evaluation.leaks import copies
from bistable_dl.evaluation.leaks.overlaps import true_starts
from bistable_dl.evaluation.leaks.signals import some_channels
from bistable_dl.evaluation.protocols.base import Fold
from bistable_dl.preprocessing.alignment import alignment_leaks
from bistable_dl.results.claims import leaks
from bistable_dl.results.claims.leaks import Leak, Rows, Sides
from bistable_dl.trials import Trials

_MOST_NAMED = 10


@dataclass(frozen=True)
class Found:
    """The marks, and for each fold the test rows of which it saw a copy or a part."""

    leaks: list[Leak]
    repeated: list[Rows]


def find_leaks(trials: Trials, folds: Sequence[Fold]) -> Found:
    """Search for copies, for overlaps, and for classes that follow from the recording."""
    table, x = trials.table, some_channels(trials)
    sides = [Sides.of(table, fold.labelled, fold.test, fold.tags) for fold in folds]
    codes = leaks.recording_codes(table)
    recordings = list(table.groupby(codes).indices.values())
    starts = table["onset"].to_numpy(dtype=float) * trials.sfreq
    for rows in recordings:
        starts[rows] = true_starts(x, rows, starts[rows])
    pairs = np.concatenate([copies.identical_pairs(x), copies.shifted_pairs(x, recordings, starts)])

    found, explained = [], np.zeros(len(pairs), dtype=bool)
    for same in _same_recordings(pairs, codes):
        explained[same] = True
        across = any(map(len, leaks.sharing(_twins(pairs[same], len(table)), sides)))
        count = min(
            len(np.unique(pairs[same][codes[pairs[same]] == c])) for c in codes[pairs[same[0]]]
        )
        evidence = f"have the same signal in {count} trials"
        first, second = sorted(pairs[same[0]])
        found.append(leaks.copied_recording_leak(table, first, second, evidence, across))
    found = sorted(found, key=lambda leak: not leak["voids_claim"])[:_MOST_NAMED]
    single = _twins(pairs[~explained], len(table))
    found += leaks.copied_trial_leaks(table, leaks.sharing(single, sides), sides, single)

    clock = leaks.on_one_clock(table, starts, trials.n_times)
    overlaps = leaks.overlapping(clock, trials.n_times, sides)
    found += leaks.overlap_leaks(table, overlaps, sides) + leaks.class_leaks(table, sides)
    aligned = alignment_leaks(table, trials.provenance.alignment)
    found += cast(list[Leak], aligned)
    copied = leaks.sharing(_twins(pairs, len(table)), sides)
    return Found(found, [np.union1d(*both) for both in zip(copied, overlaps, strict=True)])


def _twins(pairs: copies.Pairs, n: int) -> Rows:
    """Number the trials so that copies, and copies of copies, have one number."""
    if not len(pairs):
        return np.arange(n)
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n, n))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _same_recordings(pairs: copies.Pairs, codes: Rows) -> Iterator[Rows]:
    """Yield the pairs that join two recordings, if they are more than a stray trial or two."""
    sizes, between = np.bincount(codes), defaultdict(list)
    for number, (a, b) in enumerate(np.sort(codes[pairs], axis=1).tolist()):
        if a != b:
            between[a, b].append(number)
    for (a, b), numbers in sorted(between.items()):
        if len(np.unique(pairs[numbers])) >= 2 * max(3, leaks.MATERIAL * min(sizes[[a, b]])):
            yield np.array(numbers)
