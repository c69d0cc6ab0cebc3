"""Class-mean responses and their differences (Hramov et al. 2017, eq. 14)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.analysis.class_means import class_means, over_subjects
from bistable_dl.analysis.t_tests import t_test
from bistable_dl.errors import InputError
from bistable_dl.stats import holm
from bistable_dl.trials import Trials

Window = tuple[float, float]
MOST_WINDOWS = 6


@dataclass(frozen=True)
class ERP:
    """What ``erp`` finds, in the units of the trials.

    ``means`` is ``(subjects, classes, channels, times)`` and ``counts`` the trials behind each.
    ``windows`` tests each difference's mean amplitude per channel in each of the ``spans``;
    ``weights``, ``(times, spans)``, take those means.
    """

    subjects: tuple[str, ...]
    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    times: NDArray[np.float64]
    means: NDArray[np.float64]
    counts: NDArray[np.int64]
    spans: tuple[Window, ...]
    weights: NDArray[np.float64]
    windows: pd.DataFrame

    @property
    def differences(self) -> NDArray[np.float64]:
        """The first class minus each other one, ``(subjects, classes - 1, channels, times)``."""
        return self.means[:, :1] - self.means[:, 1:]

    @property
    def curve_names(self) -> list[str]:
        return [*self.classes, *(f"{self.classes[0]} - {other}" for other in self.classes[1:])]

    def grand_average(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Mean and standard error over subjects, ``(curve_names, channels, times)``."""
        return over_subjects(np.concatenate([self.means, self.differences], axis=1))

    def table(self) -> pd.DataFrame:
        """``grand_average`` with a row per curve, channel and time."""
        mean, error = self.grand_average()
        axes = [self.curve_names, self.ch_names, self.times.round(9)]
        index = pd.MultiIndex.from_product(axes, names=["curve", "channel", "time"])
        return pd.DataFrame({"mean": mean.ravel(), "sem": error.ravel()}, index).reset_index()


def erp(trials: Trials, *, windows: Sequence[Window] | None = None) -> ERP:
    """Average each class within each subject; every subject then counts equally.

    Differences in them are tested in
    pairs over subjects, or by Welch's test over the trials of a single subject; ``p_holm``
    corrects for all channels and windows.

    Parameters
    ----------
    trials
        Labelled trials of one or more subjects.
    windows
        ``(start, end)`` pairs in seconds, end excluded. By default they are 0.2 s long from the
        event on, or longer if there would be more than six.

    Returns
    -------
    ERP
        The class means, their ``differences`` as ``(subjects, classes - 1, channels, times)``, and
        the tests.
    """
    spans = _usual_windows(trials) if windows is None else [(a, b) for a, b in windows]
    weights = np.array([_window_weights(trials, span) for span in spans]).T
    means, counts = class_means(trials, lambda trial: trial)
    if paired := len(trials.subjects) > 1:
        samples = list((means @ weights).swapaxes(0, 1))
    else:
        amplitudes = np.array([trial @ weights for trial in trials.data])
        samples = [amplitudes[trials.y == index] for index in range(len(trials.classes))]
    rows = [
        {"first": trials.classes[0], "second": name, "start": start, "end": end, "channel": channel}
        | t_test(samples[0][:, c, w], other[:, c, w], paired=paired)
        for name, other in zip(trials.classes[1:], samples[1:], strict=True)
        for w, (start, end) in enumerate(spans)
        for c, channel in enumerate(trials.ch_names)
    ]
    tests = pd.DataFrame(rows)
    if "p" in tests:
        tests["p_holm"] = holm(tests["p"])
    names = (tuple(trials.subjects), trials.classes, tuple(trials.ch_names))
    return ERP(*names, trials.times, means, counts, tuple(spans), weights, tests)


def _usual_windows(trials: Trials) -> list[Window]:
    end = trials.tmin + trials.n_times / trials.sfreq
    start = max(trials.tmin, 0.0) if end > 0.2 else trials.tmin
    width = 0.2 * max(1, math.ceil(math.floor((end - start) / 0.2 + 0.05) / MOST_WINDOWS))
    edges = (start + width * np.arange(math.floor((end - start) / width + 0.05) + 1)).round(6)
    return list(pairwise(np.minimum(edges, end).tolist())) or [(start, end)]


def _window_weights(trials: Trials, window: Window) -> NDArray[np.float64]:
    step, times = 1 / trials.sfreq, trials.times + 1e-9
    inside = (times >= window[0]) & (times < window[1])
    if not inside.any() or window[0] < times[0] - step or window[1] > times[-1] + 2 * step:
        raise InputError(
            f"The window {window[0]:g} to {window[1]:g} s must hold samples and lie within the "
            f"trials, {trials.tmin:g} to {trials.tmin + trials.n_times * step:g} s "
            "(data.tmin, data.tmax)."
        )
    return np.asarray(inside / inside.sum())
