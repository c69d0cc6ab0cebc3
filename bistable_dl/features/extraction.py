"""From trials to a row of band powers each, in sensor groups or in brain regions."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl._cache.hashing import digest, plain
from bistable_dl.errors import InputError, listing
from bistable_dl.features.power import Band, band_power, segment_edges, welch_power
from bistable_dl.trials import Trials

Array = NDArray[np.float64]

# Raise it whenever the same settings come to give other values, or the cache would serve old ones.
_VERSION = 1
_BLOCK_BYTES = 2**24
# Power counts as at least this share of the trial's mean, so that a flat channel has a logarithm.
_FLOOR = 1e-10


def blocks(trials: Trials) -> Iterator[NDArray[np.float32]]:
    """Yield the signals a few trials at a time, so that those on disk are never all read."""
    step = max(1, _BLOCK_BYTES // (4 * trials.n_chans * trials.n_times))
    for start in range(0, len(trials), step):
        yield trials.select(slice(start, start + step)).data


def usable_bands(bands: Mapping[str, Band], sfreq: float) -> tuple[dict[str, Band], list[str]]:
    """Return the bands that end at or below the Nyquist rate, and a note on the others."""
    kept = {name: band for name, band in bands.items() if band[1] <= sfreq / 2}
    lost = [f"{k} ({low:g}-{high:g} Hz)" for k, (low, high) in bands.items() if k not in kept]
    if not kept:
        raise InputError(
            f"Every band of model.bands reaches above {sfreq / 2:g} Hz, half the sampling rate: "
            f"{listing(lost)}. Choose lower bands, or raise data.resample."
        )
    note = f"Bands that reach above the Nyquist rate of {sfreq / 2:g} Hz were left out: "
    return kept, [f"{note}{listing(lost)}."] if lost else []


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """Power ``(trials, channels, bands, segments)``. It is fitted to nothing."""

    bands: Sequence[Sequence[float]]
    segment: float | None
    n_cycles: float = 6.0
    welch: bool = False

    @property
    def key(self) -> str:
        return "band power " + digest([_VERSION, plain(self)])[:16]

    def n_segments(self, trials: Trials) -> int:
        edges = segment_edges(trials.n_times, trials.sfreq, None if self.welch else self.segment)
        return len(edges) - 1

    def of(self, trials: Trials, filters: Array | None = None) -> Array:
        """Return the channels' power, or that of the signals that ``filters`` mix from them."""
        if filters is None and self.key in trials.features:
            return np.asarray(trials.features[self.key])
        power = np.empty(self._shape(trials, trials.n_chans if filters is None else len(filters)))
        self._fill(power, trials, filters)
        return power

    def attach(self, trials: Trials, cache: Path | None = None) -> Trials:
        """Return the trials with their channels' power, from the cache if there is one."""
        if self.key in trials.features or not len(trials):
            return trials
        if cache is None:
            return trials.with_features(self.key, self.of(trials))
        from bistable_dl._cache.arrays import cached_array

        content = hashlib.sha256()
        for block in blocks(trials):
            content.update(np.ascontiguousarray(block).data)
        key = [self.key, trials.sfreq, trials.n_times, content.hexdigest()]
        shape = self._shape(trials, trials.n_chans)
        power = cached_array(cache, key, shape, np.float64, lambda out: self._fill(out, trials))
        return trials.with_features(self.key, power)

    def _shape(self, trials: Trials, n_signals: int) -> tuple[int, ...]:
        return len(trials), n_signals, len(self.bands), self.n_segments(trials)

    def _fill(self, power: Array, trials: Trials, filters: Array | None = None) -> None:
        bands, start = [(low, high) for low, high in self.bands], 0
        for block in blocks(trials):
            # An offset would meet the zeros beyond a trial's ends as a step, with power everywhere.
            signals = block - block.mean(axis=2, keepdims=True)
            if filters is not None:
                signals = filters.astype(np.float32) @ signals
            part = power[start : (start := start + len(block))]
            if self.welch:
                part[:] = welch_power(signals, trials.sfreq, bands)
            else:
                options: dict[str, Any] = {"segment": self.segment, "n_cycles": self.n_cycles}
                band_power(signals, trials.sfreq, bands, out=part, **options)


@dataclass(frozen=True, kw_only=True)
class FeatureMap:
    """Features in the order (place, band, segment).

    ``weights`` has a row for each place. It averages the channels' power, or with ``mixes`` it
    combines their signals, as a beamformer does, before power is taken.
    """

    spectrum: Spectrum
    weights: Array
    mixes: bool
    log: bool

    def __call__(self, trials: Trials) -> Array:
        if self.mixes:
            power = self.spectrum.of(trials, self.weights)
        else:
            power = self.spectrum.of(trials)
            power = self.weights @ power.reshape(*power.shape[:2], np.prod(power.shape[2:]))
        features = power.reshape(len(trials), np.prod(power.shape[1:]))
        if not self.log:
            return features
        return np.log(np.maximum(features, _FLOOR * features.mean(axis=1, keepdims=True) + 1e-60))
