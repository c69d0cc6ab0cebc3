"""Nonlinear association between all channels: strength, delay, direction and significance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bistable_dl.errors import InputError, check_number
from bistable_dl.trials import Progress, Trials


class TooShortError(InputError):
    """The finite part of a signal is too short for the shifts and bins asked for."""


@dataclass(frozen=True)
class Association:
    """h² of each target channel on each source channel. Matrices are ``(source, target)``.

    ``curves`` is ``(sources, targets, shifts)``, with ``shifts`` in seconds, positive where the
    target follows the source. ``null`` is each surrogate's ``strength``. Diagonals are NaN.
    """

    ch_names: tuple[str, ...]
    shifts: NDArray[np.float64]
    curves: NDArray[np.float64]
    null: NDArray[np.float64]
    n_samples: int

    @property
    def strength(self) -> NDArray[np.float64]:
        """The largest h² over the shifts."""
        return np.asarray(np.fmax.reduce(self.curves, axis=2))

    @property
    def delay(self) -> NDArray[np.float64]:
        """The shift of the largest h², in seconds; of equal ones, the smallest."""
        order = np.argsort(np.abs(self.shifts), kind="stable")
        strength = self.strength
        best = (self.curves[..., order] >= strength[..., None] - 1e-12).argmax(axis=2)
        return np.where(np.isnan(strength), np.nan, self.shifts[order][best])

    @property
    def direction(self) -> NDArray[np.float64]:
        """Half the sum of the signs of the asymmetries in strength and in delay.

        1 means that both say the source drives the target, -1 the reverse, and 0 that they
        disagree, as they may for mutual coupling.
        """
        strength, delay = self.strength, self.delay
        stronger = np.sign(np.round(strength - strength.T, 12))
        return np.asarray((stronger + np.sign(delay - delay.T)) / 2)

    @property
    def p(self) -> NDArray[np.float64]:
        """Each pair's ``strength`` ranked among its own surrogates; NaN without surrogates."""
        return self._rank(self.null)

    @property
    def p_corrected(self) -> NDArray[np.float64]:
        """The same against each surrogate's strongest pair, which corrects for all pairs."""
        return self._rank(np.fmax.reduce(self.null, axis=(1, 2), keepdims=True))

    def _rank(self, null: NDArray[np.float64]) -> NDArray[np.float64]:
        strength = self.strength
        p = (1 + (null >= strength - 1e-12).sum(axis=0)) / (1 + len(null))
        return np.where(np.isnan(strength) | (not len(null)), np.nan, p)

    def table(self) -> pd.DataFrame:
        """A row per ordered pair: source, target, h2, delay, direction and any p-values."""
        source, target = np.nonzero(~np.eye(len(self.ch_names), dtype=bool))
        matrices = {"h2": self.strength, "delay": self.delay, "direction": self.direction}
        if len(self.null):
            matrices |= {"p": self.p, "p_corrected": self.p_corrected}
        names = np.array(self.ch_names, dtype=object)
        values = {name: matrix[source, target] for name, matrix in matrices.items()}
        return pd.DataFrame({"source": names[source], "target": names[target], **values})


def association(
    signals: ArrayLike,
    sfreq: float,
    *,
    ch_names: Sequence[str] | None = None,
    max_shift: float = 0.2,
    bins: int = 10,
    surrogates: int = 0,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Association:
    """Relate all pairs of ``(channels, times)``, or of ``(trials, channels, times)`` pooled.

    Sources leave out the samples within ``max_shift`` seconds of an end or of a NaN, so every
    shift is judged on the same samples and none reaches into another trial. For a reach of r
    samples, ``curves[i, j, r + s]`` is ``h2(x[i, r:-r], x[j, r + s : n - r + s])``.

    A surrogate rotates the targets against the sources by a random time. Trials are rotated
    whole, so what is locked to the event is in the surrogates too and is not significant.

    Parameters
    ----------
    signals
        ``(channels, times)`` or ``(trials, channels, times)``.
    sfreq
        Samples a second.
    ch_names
        A name for each channel, for the table.
    max_shift
        The longest shift each way, in seconds.
    bins
        Equal bins that the source's range is cut into.
    surrogates, seed
        How many surrogates give the p-values (19 is the fewest that can reach 0.05), and their
        seed.
    threads
        Threads to compute on. The result does not depend on them.
    progress
        Called with the work done and the whole.

    Returns
    -------
    Association
        ``curves`` is ``(sources, targets, shifts)``; ``strength``, ``delay``, ``direction`` and
        ``p`` are ``(sources, targets)``.
    """
    from bistable_dl.analysis.coupling.lag_curves import LagCurves

    reach = _reach(sfreq, max_shift)
    check_number("bins", bins, at_least=2, integer=True)
    check_number("surrogates", surrogates, at_least=0, integer=True)
    check_number("seed", seed, at_least=0, integer=True)
    pieces = _pieces(signals)
    n_trials, n_chans, n_times = pieces.shape
    names = tuple(map(str, range(n_chans) if ch_names is None else ch_names))
    if len(names) != n_chans:
        raise InputError(f"ch_names has {len(names)} names for {n_chans} channels.")
    joined = pieces.transpose(1, 0, 2).reshape(n_chans, -1)
    finite = np.isfinite(joined).all(axis=0)
    samples = _clear_samples(finite.reshape(n_trials, n_times), reach)
    if len(samples) < 2 * bins:
        raise TooShortError(
            f"Signals of {n_times / sfreq:g} s leave {len(samples)} samples that are "
            f"max_shift={max_shift:g} s clear of the ends and of bad spans; {bins} bins need at "
            f"least {2 * bins}. Use longer signals, or a smaller max_shift."
        )
    if not finite.all():
        joined = np.where(finite, joined, joined[:, samples[:1]])
    step = n_times - 2 * reach if n_trials > 1 else 1
    rolls = _rolls(len(samples), step, reach, surrogates, seed)
    engine = LagCurves(joined, samples, reach, bins)

    def curves(done: int, roll: int) -> NDArray[np.float64]:
        values = engine.compute(roll, threads)
        values[np.diag_indices(n_chans)] = np.nan
        if progress:
            progress(done, 1 + surrogates)
        return values

    observed = curves(1, 0)
    null = [np.fmax.reduce(curves(done, roll), axis=2) for done, roll in enumerate(rolls, 2)]
    shifts = np.arange(-reach, reach + 1) / sfreq
    return Association(
        names, shifts, observed, np.reshape(null, (surrogates, n_chans, n_chans)), len(samples)
    )


def sliding_association(
    signals: ArrayLike,
    sfreq: float,
    *,
    window: float,
    step: float | None = None,
    max_shift: float = 0.2,
    **settings: Any,
) -> Iterator[tuple[float, Association]]:
    """Yield (the window's centre in seconds, its ``association``) along the last axis.

    Windows that touch a NaN are left out.

    Parameters
    ----------
    signals
        ``(channels, times)`` or ``(trials, channels, times)``.
    sfreq
        Samples a second.
    window
        Seconds that the sources span.
    step
        Seconds between windows; by default half a window.
    max_shift
        Seconds that the targets reach beyond the window, each way.
    **settings
        Keywords of ``association``.

    Yields
    ------
    tuple
        The window's centre in seconds, and its ``Association``.
    """
    reach = _reach(sfreq, max_shift)
    check_number("window", window, above=0)
    check_number("step", step, above=0, optional=True)
    pieces = _pieces(signals)
    length = round(window * sfreq) + 2 * reach
    if length > pieces.shape[2]:
        raise TooShortError(
            f"window={window:g} s and max_shift={max_shift:g} s on both sides need "
            f"{length / sfreq:g} s, but the signals last {pieces.shape[2] / sfreq:g} s."
        )
    stride = max(1, round((window / 2 if step is None else step) * sfreq))
    for start in range(0, pieces.shape[2] - length + 1, stride):
        part = pieces[..., start : start + length]
        if np.isfinite(part).all():
            centre = (start + length / 2) / sfreq
            yield centre, association(part, sfreq, max_shift=max_shift, **settings)


def class_association(trials: Trials, **settings: Any) -> Iterator[tuple[str, str, Association]]:
    """Yield (subject, class, the ``association`` of that subject's trials of the class).

    Parameters
    ----------
    trials
        Each subject's trials of a class are pooled.
    **settings
        Keywords of ``association``.

    Yields
    ------
    tuple
        The subject, the class and their ``Association``.
    """
    for subject, label, data in class_signals(trials):
        yield subject, label, association(data, trials.sfreq, ch_names=trials.ch_names, **settings)


def class_signals(trials: Trials) -> Iterator[tuple[str, str, NDArray[np.float64]]]:
    """Yield each subject's trials of each class.

    Each trial's channel means are removed, or slow drift from trial to trial would count as
    coupling.
    """
    for subject in trials.subjects:
        for label in trials.classes:
            rows = (trials.table["subject"] == subject) & (trials.table["label"] == label)
            if rows.any():
                data = trials.select(rows).data
                yield subject, label, data - data.mean(axis=2, keepdims=True, dtype=np.float64)


def _reach(sfreq: float, max_shift: float) -> int:
    check_number("sfreq", sfreq, above=0)
    check_number("max_shift", max_shift, at_least=0)
    return round(max_shift * sfreq)


def _pieces(signals: ArrayLike) -> NDArray[Any]:
    pieces = np.asarray(signals)
    if pieces.ndim not in (2, 3) or pieces.shape[-2] < 2 or not pieces.size:
        raise InputError(
            f"The signals have shape {pieces.shape}; association needs (channels, times) or "
            "(trials, channels, times), with at least 2 channels."
        )
    return pieces.reshape(-1, *pieces.shape[-2:])


def _clear_samples(finite: NDArray[np.bool_], reach: int) -> NDArray[np.intp]:
    """Flat indices of the samples with ``reach`` finite ones on both sides in their own row."""
    bad = np.pad(~finite, [(0, 0), (reach + 1, reach)], constant_values=True).cumsum(axis=1)
    return np.flatnonzero(bad[:, 2 * reach + 1 :] == bad[:, : finite.shape[1]])


def _rolls(n_samples: int, step: int, reach: int, count: int, seed: int) -> NDArray[np.intp]:
    """Distinct rotations, in multiples of ``step``, that leave the real delays out of reach."""
    margin = step if step > 1 else max(2 * reach + 1, n_samples // 20)
    choices = np.arange(margin, n_samples - margin + 1, step)
    if len(choices) < count:
        room = f"{n_samples // step} trials" if step > 1 else f"{n_samples} samples"
        raise TooShortError(
            f"surrogates={count} is too many: {room} can be rotated in {len(choices)} ways. "
            "Ask for fewer, or use more signal."
        )
    return np.random.default_rng(seed).choice(choices, count, replace=False)
