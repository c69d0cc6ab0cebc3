"""What a decoder uses: the accuracy that it loses when channels or windows are hidden."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.evaluation.fitting import checked_probabilities
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.evaluation.protocols.rows import Rows
from bistable_dl.io.channels import channel_positions
from bistable_dl.results.scores import mean_interval
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.trials import Trials

MOST_PATCHES, WINDOWS = 32, 10


def _patches(trials: Trials) -> list[Rows]:
    """Hide channels singly, or in a dense array with the neighbours that repeat them."""
    channels = np.arange(trials.n_chans)
    if trials.n_chans <= MOST_PATCHES:
        return list(channels[:, None])
    positions = channel_positions(trials.info)
    placed = np.isfinite(positions).all(axis=1)
    if placed.sum() <= MOST_PATCHES:
        return list(np.array_split(channels, MOST_PATCHES))
    from scipy.cluster.hierarchy import fcluster, ward

    cluster = fcluster(ward(positions[placed]), MOST_PATCHES, "maxclust")
    patches = [channels[placed][cluster == number] for number in np.unique(cluster)]
    return patches + [channels[~placed]] * bool((~placed).any())


@dataclass(frozen=True, eq=False)
class Occlusion:
    """The sets of channels, and of time samples, that are hidden in turn."""

    patches: list[Rows]
    windows: list[Rows]

    @classmethod
    def of(cls, trials: Trials) -> Self:
        samples = np.arange(trials.n_times)
        return cls(_patches(trials), np.array_split(samples, min(WINDOWS, trials.n_times)))

    def answers(
        self, trials: Trials, rows: Rows, fitted: FittedDecoder, seed: int
    ) -> list[list[int]]:
        """Return the class predicted for ``rows`` with each patch, then each window, hidden.

        The hidden part is taken from a random trial of the same subject. That removes what it
        says about the label, while zeros would show the decoder a signal unlike any it has seen.
        """
        rng = np.random.default_rng(seed)
        test = trials.select(rows)
        own = splits.by_value(trials.table, np.arange(len(trials)), "subject")
        others = trials.select([rng.choice(own[subject]) for subject in test.table["subject"]]).data
        parts = [np.s_[:, patch] for patch in self.patches]
        answers = []
        for part in [*parts, *(np.s_[:, :, window] for window in self.windows)]:
            data = np.array(test.data)
            data[part] = others[part]
            answers.append(checked_probabilities(fitted, test.with_data(data)).argmax(1).tolist())
        return answers

    def losses(
        self, trials: Trials, predictions: pd.DataFrame, hidden: NDArray[np.integer]
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the accuracy lost for each channel and each window, as a mean over subjects."""
        label = predictions["label"].to_numpy()
        hits = (predictions["predicted"].to_numpy() == label).astype(float)
        lost = pd.DataFrame(hits[:, None] - (label[:, None] == hidden.T))
        by_subject = lost.groupby(predictions["subject"].to_numpy()).mean()
        columns = ("accuracy_lost", "ci_low", "ci_high")
        scores = [dict(zip(columns, mean_interval(by_subject[k]), strict=True)) for k in by_subject]
        channels = [
            {"channel": trials.ch_names[channel], "patch": number, **scores[number]}
            for number, patch in enumerate(self.patches)
            for channel in patch
        ]
        times = trials.times
        windows = [
            {"start": times[window[0]], "stop": times[window[-1]] + 1 / trials.sfreq, **score}
            for window, score in zip(self.windows, scores[len(self.patches) :], strict=True)
        ]
        return pd.DataFrame(channels), pd.DataFrame(windows)
