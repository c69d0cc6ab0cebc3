"""Time courses of simulated sources."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

Wave = NDArray[np.floating]


@dataclass(frozen=True)
class Clock:
    """The samples of one recording. Every method returns waves of that length."""

    sfreq: float
    n_times: int

    def pink(self, rng: np.random.Generator, count: int) -> Wave:
        """Return ``count`` rows of unit-variance noise whose power falls as 1/f.

        It levels off below 0.5 Hz, and falls faster above 30 Hz, as cortical spectra do.
        """
        freqs = self._freqs()
        return self._noise(rng, count, (np.hypot(freqs, 0.5) * (1 + (freqs / 30) ** 2)) ** -0.5)

    def rhythm(self, rng: np.random.Generator, frequency: float, width: float) -> Wave:
        """Return unit-variance noise with a Gaussian peak, or zeros above the Nyquist rate."""
        if frequency >= self.sfreq / 2:
            return np.zeros(self.n_times, np.float32)
        return self._noise(rng, 1, np.exp(-(((self._freqs() - frequency) / (2 * width)) ** 2)))[0]

    def tone(self, frequency: float, phase: float) -> Wave:
        """Return a sine of unit amplitude, or zeros above the Nyquist rate."""
        if frequency >= self.sfreq / 2:
            return np.zeros(self.n_times)
        return np.sin(2 * np.pi * frequency / self.sfreq * np.arange(self.n_times) + phase)

    def bumps(self, centres: ArrayLike, width: float, heights: ArrayLike = 1.0) -> Wave:
        """Return the sum of Gaussians with standard deviation ``width``, in seconds."""
        wave = np.zeros(self.n_times)
        for centre, height in np.broadcast(centres, heights):
            span, times = self._between(centre - 4 * width, centre + 4 * width)
            wave[span] += height * np.exp(-0.5 * ((times - centre) / width) ** 2)
        return wave

    def peaks(self, centres: ArrayLike, width: float, heights: ArrayLike = 1.0) -> Wave:
        """Return the sum of Ricker waves: bumps between two troughs that cancel their area.

        With no area, a zero-phase high-pass filter has next to nothing to smear back in time.
        """
        wave = np.zeros(self.n_times)
        for centre, height in np.broadcast(centres, heights):
            span, times = self._between(centre - 4 * width, centre + 4 * width)
            square = ((times - centre) / width) ** 2
            wave[span] += height * (1 - square) * np.exp(-square / 2)
        return wave

    def plateaus(
        self, starts: ArrayLike, stops: ArrayLike, ramp: float, heights: ArrayLike = 1.0
    ) -> Wave:
        """Return the sum of plateaus that rise after each start and are gone by its stop."""
        wave = np.zeros(self.n_times)
        for start, stop, height in np.broadcast(starts, stops, heights):
            span, times = self._between(start, stop)
            edge = np.clip(np.minimum(times - start, stop - times) / ramp, 0, 1)
            wave[span] += height * np.sin(np.pi / 2 * edge) ** 2
        return wave

    def _between(self, start: float, stop: float) -> tuple[slice, Wave]:
        first, last = np.clip(np.ceil([start * self.sfreq, stop * self.sfreq]), 0, self.n_times)
        return slice(int(first), int(last)), np.arange(first, last) / self.sfreq

    def _freqs(self) -> Wave:
        return fft.rfftfreq(2 * fft.next_fast_len(self.n_times // 2 + 1, True), 1 / self.sfreq)

    def _noise(self, rng: np.random.Generator, count: int, gain: Wave) -> Wave:
        # Scaled by the expected variance, so that no sample depends on a realised statistic.
        length = 2 * (len(gain) - 1)
        gain = (gain * length / (2 * np.linalg.norm(gain))).astype(np.float32)
        rows = np.empty((count, self.n_times), np.float32)
        for row in rows:
            spectrum = rng.standard_normal(2 * len(gain), np.float32).view(np.complex64)
            row[:] = fft.irfft(spectrum * gain, length)[: self.n_times]
        return rows


def renewal_times(rng: np.random.Generator, stop: float, mean: float, shape: float) -> Wave:
    """Return times before ``stop`` whose intervals follow a gamma distribution."""
    times = [rng.gamma(shape, mean / shape)]
    while times[-1] < stop:
        times.append(times[-1] + rng.gamma(shape, mean / shape))
    return np.array(times[:-1])
