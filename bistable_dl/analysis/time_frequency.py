"""Class-mean wavelet spectra and their normalised difference (Hramov et al. 2017, eq. 11-13)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.analysis.attention import rhythms
from bistable_dl.analysis.class_means import class_means, over_subjects
from bistable_dl.errors import check_number
from bistable_dl.trials import Progress, Trials


@dataclass(frozen=True)
class Spectra:
    """What ``spectra`` finds. ``power`` is ``(subjects, classes, freqs, times)``."""

    subjects: tuple[str, ...]
    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    freqs: NDArray[np.float64]
    times: NDArray[np.float64]
    power: NDArray[np.float64]
    counts: NDArray[np.int64]

    def differences(self) -> pd.DataFrame:
        """Compare the first class, A, with each other one, B, in a row per subject.

        ``difference`` is the integral of A - B over frequency and time (eq. 13). ``normalised``
        divides it by the integral of A + B, so it lies between -1 and 1. ``distance`` does the
        same with ``|A - B|``, in which opposite changes do not cancel, but noise adds up.
        """
        cell = rhythms.FREQUENCY_STEP * (self.times[1] - self.times[0])
        rows = []
        for subject, power, counts in zip(self.subjects, self.power, self.counts, strict=True):
            for other in range(1, len(self.classes)):
                change, total = power[0] - power[other], (power[0] + power[other]).sum() or np.nan
                rows.append(
                    {
                        "subject": subject,
                        "first": self.classes[0],
                        "second": self.classes[other],
                        "n_first": counts[0],
                        "n_second": counts[other],
                        "difference": change.sum() * cell,
                        "normalised": change.sum() / total,
                        "distance": np.abs(change).sum() / total,
                    }
                )
        return pd.DataFrame(rows)

    def table(self) -> pd.DataFrame:
        """The mean over subjects, with a row per class, frequency and time."""
        axes = [self.classes, self.freqs, self.times.round(9)]
        index = pd.MultiIndex.from_product(axes, names=["label", "frequency", "time"])
        return pd.DataFrame({"power": over_subjects(self.power)[0].ravel()}, index).reset_index()

    def subject_table(self) -> pd.DataFrame:
        """The mean over time, with a row per subject, class and frequency."""
        axes = [self.subjects, self.classes, self.freqs]
        index = pd.MultiIndex.from_product(axes, names=["subject", "label", "frequency"])
        return pd.DataFrame({"power": self.power.mean(axis=3).ravel()}, index).reset_index()


def spectra(
    trials: Trials,
    *,
    channels: Sequence[str] | None = None,
    fmin: float = 1.0,
    fmax: float = 35.0,
    normalization: str = "amplitude",
    progress: Progress | None = None,
) -> Spectra:
    """Average single-trial Morlet power over channels, and over each subject's trials of a class.

    Parameters
    ----------
    trials
        Labelled trials of one or more subjects.
    channels
        By default O1, O2, P3, P4 and Pz, or all if one of those is missing.
    fmin, fmax
        The range of frequencies, in Hz.
    normalization
        ``amplitude``: a sine of amplitude a has the power a² at its own frequency. ``energy``:
        wavelets of unit energy.
    progress
        Called with the work done and the whole.

    Returns
    -------
    Spectra
        Power for each subject, class, frequency and time. ``differences()`` compares the classes.
    """
    check_number("fmin", fmin, above=0)
    check_number("fmax", fmax, at_least=fmin + 2 * rhythms.FREQUENCY_STEP)
    check_number("samples in a trial", trials.n_times, at_least=3)
    rhythms.check_rate(trials.sfreq, fmax)
    trials = rhythms.pick_channels(trials, channels)
    freqs = rhythms.frequency_grid(fmin, fmax)

    def power(trial: NDArray[np.float32]) -> NDArray[np.float64]:
        amplitude = rhythms.wavelet_amplitude(trial, trials.sfreq, freqs, normalization)
        return np.asarray(np.square(amplitude, dtype=np.float64).mean(axis=0))

    means, counts = class_means(trials, power, progress)
    names = (tuple(trials.subjects), trials.classes, tuple(trials.ch_names))
    return Spectra(*names, freqs, trials.times, means, counts)
