"""The permutation test: the whole evaluation again, on labels cut loose from their signals."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.hashing import derive_seed
from bistable_dl.evaluation.fitting import cross_validate
from bistable_dl.evaluation.protocols.base import Protocol
from bistable_dl.evaluation.workers import Workers
from bistable_dl.results.claims.runs import (
    PERMUTATIONS,
    headline_rows,
    mean_recall,
    read_permutations,
)
from bistable_dl.results.claims.timeline import Codes, Timeline, positions
from bistable_dl.results.run import Run
from bistable_dl.results.store import Store
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Progress, Trials


def _exchanged(
    labels: NDArray[np.object_], pieces: Codes, within: Codes, move: Callable[[Codes], Codes]
) -> NDArray[np.object_]:
    """Move the labels of whole pieces, each of one class, among those that lie ``within`` alike."""
    _, first, piece = np.unique(pieces, return_index=True, return_inverse=True)
    donor = np.arange(len(first))
    for own in positions(within[first]):
        donor[own] = move(own)
    return labels[first[donor[piece]]]


def permuted_labels(table: pd.DataFrame, number: int) -> tuple[NDArray[np.object_], str]:
    """Return one permutation of the labels, and how it was made.

    Labels move at the finest level at which they vary, and no further. So each subject and each
    recording keeps its share of the classes, and labels that persist still do.
    """
    rng = np.random.default_rng(derive_seed(number, "permutation"))
    timeline, labels = Timeline(table), table["label"].to_numpy(dtype=object)
    levels = {
        "trials": np.arange(len(table)),
        "groups": timeline.step,
        "recordings": timeline.recording,
        "sessions": timeline.session,
        "subjects": timeline.subject,
        "the study": 0 * timeline.subject,
    }
    names = list(levels)
    depth = next(
        depth for depth, name in enumerate(names) if (timeline.classes_in(levels[name]) > 1).any()
    )
    pieces, within = levels[names[depth - 1]], levels[names[depth]]
    if names[depth] == "recordings" and (timeline.neighbour_correlation > 0 or timeline.memory):
        shifted = _exchanged(labels, pieces, within, lambda x: np.roll(x, rng.integers(len(x))))
        return shifted, "labels shifted in time within recordings"
    whose = f"whole {names[depth - 1]}' " * (depth > 2)
    scheme = f"{whose}labels shuffled within {names[depth]}"
    return _exchanged(labels, pieces, within, rng.permutation), scheme


def permuted_score(
    trials: Trials, decoder: Decoder, protocol: Protocol, seed: int, number: int
) -> float:
    """Return the balanced accuracy of an evaluation on one permutation of the labels."""
    permuted = trials.with_columns(label=permuted_labels(trials.table, number)[0])
    predictions = cross_validate(permuted, decoder, protocol, seed)
    tags = [str(column) for column in predictions if column not in trials.table]
    return mean_recall(headline_rows(predictions, tags)[0])


@dataclass(frozen=True)
class _Refit:
    """Scores one permutation, or reads it if any process has."""

    trials: Trials
    decoder: Decoder
    protocol: Protocol
    seed: int
    folder: Path

    def __call__(self, number: int) -> float:
        file = self.folder / "permutations" / f"{number:05d}.json"
        with Store(self.folder).locked(f"permutation-{number}"):
            with suppress(OSError, ValueError):
                return float(file.read_text())
            score = permuted_score(self.trials, self.decoder, self.protocol, self.seed, number)
            write_text(file, f"{score!r}\n")
            return score


def run_permutations(
    run: Run,
    load: Callable[[], Trials],
    decoder: Decoder,
    protocol: Protocol,
    workers: Workers,
    progress: Progress | None = None,
) -> None:
    """Add to a finished run the refits that ``protocol.permutations`` asks for and it lacks.

    ``load`` returns the trials, prepared for the decoder. It is called only if there is work.
    """
    wanted, stored = protocol.permutations, read_permutations(run)
    if not run.complete or wanted <= (len(stored["scores"]) if stored else 0):
        return
    trials, scores = load(), {}
    refit = _Refit(trials, decoder, protocol, run.record["seed"], run.path)
    for number, score in workers.map(refit, range(wanted)):
        if isinstance(score, Exception):
            raise score
        scores[number] = score
        if progress:
            progress(len(scores), wanted)
    found = {
        "scheme": permuted_labels(trials.table, 0)[1],
        "scores": [scores[number] for number in range(wanted)],
    }
    write_text(run.path / PERMUTATIONS, json.dumps(found) + "\n")
