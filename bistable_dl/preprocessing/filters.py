"""Band-pass, notch and resampling, applied as one convolution to each unbroken span."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError

Signal = NDArray[np.float32]

# Samples filtered at once: enough rows for the FFT's vector units, few enough to stay in cache.
BLOCK_SAMPLES = 2**19


@dataclass(frozen=True)
class Filter:
    """A kernel, and a change of rate by ``up / down``.

    ``lead`` is how many samples the kernel looks ahead. Without ``resampler`` the kernel itself
    stops aliasing, and every ``down``-th sample is kept.
    """

    kernel: NDArray[np.float64]
    lead: int
    up: int = 1
    down: int = 1
    resampler: NDArray[np.float64] | None = None
    causal: bool = False

    def position(self, sample: int) -> int:
        """Return the first output sample that is not before this input sample."""
        return -(-sample * self.up // self.down)

    def __call__(self, x: Signal, start: int = 0) -> Signal:
        """Filter along the last axis of a span that begins at sample ``start`` of its recording.

        The result covers ``position(start)`` to ``position(start + length)``, so that all spans
        of a recording lie on one grid.
        """
        length = x.shape[-1]
        n_out = self.position(start + length) - self.position(start)
        if len(self.kernel) == 1 and self.up == self.down:
            return x
        rows = x.reshape(-1, length)
        out = np.empty((len(rows), n_out), np.float32)
        margin = 0 if self.resampler is None else len(self.resampler) // self.up + 1
        before = start % self.down + math.ceil(margin / self.down) * self.down
        first = self.position(start) - (start - before) * self.up // self.down
        padding = (len(self.kernel) - 1 - self.lead + before, self.lead + margin)

        from scipy import fft

        n_fft = fft.next_fast_len(length + sum(padding), real=True)
        response = fft.rfft(self.kernel, n_fft).astype(np.complex64)
        step = max(4, BLOCK_SAMPLES // n_fft // 8 * 8)
        for row in range(0, len(rows), step):
            block = rows[row : row + step]
            # Amplifier offsets would use up float32's digits, so they go round the FFT.
            offset = block.mean(axis=1, keepdims=True, dtype=np.float64).astype(np.float32)
            padded = np.pad(block - offset, ((0, 0), padding), "edge" if self.causal else "reflect")
            spectrum = fft.rfft(padded, n_fft)
            spectrum *= response
            y = fft.irfft(spectrum, n_fft, overwrite_x=True)
            y = self._resampled(y[:, len(self.kernel) - 1 : padded.shape[1]])
            out[row : row + step] = y[:, first : first + n_out] + offset * float(self.kernel.sum())
        return out.reshape(*x.shape[:-1], n_out)

    def _resampled(self, y: Signal) -> Signal:
        if self.resampler is None:
            return y[:, :: self.down]
        from scipy import signal

        taps = self.resampler.astype(np.float32)
        if self.causal:
            return signal.upfirdn(taps * self.up, y, self.up, self.down)
        return signal.resample_poly(y, self.up, self.down, axis=1, window=taps)


@functools.lru_cache(maxsize=16)
def design_filter(
    sfreq: float,
    band: tuple[float | None, float | None] | None = None,
    notches: tuple[float, ...] = (),
    resample: float | None = None,
    causal: bool = False,
) -> Filter:
    """Combine a pass band, notches and a new rate. Frequencies above Nyquist's are left out.

    By default the filters are MNE's zero-phase FIR designs. Causal ones are a fourth-order
    Butterworth and second-order notches; their resampling delays by 10 samples of the lower rate.
    """
    from scipy import signal

    low, high = band or (None, None)
    if low and low >= sfreq / 2:
        raise InputError(
            f"data.band starts at {low:g} Hz, but a recording at {sfreq:g} Hz holds nothing "
            f"above {sfreq / 2:g} Hz."
        )
    high = high if high and high < sfreq / 2 else None
    lines = [line for line in notches if line * 1.0025 + 1 < sfreq / 2]
    kernel = (_causal_kernel if causal else _zero_phase_kernel)(sfreq, low or None, high, lines)
    up, down = Fraction((resample or sfreq) / sfreq).limit_denominator(10_000).as_integer_ratio()
    resampler = None
    if up != down:
        rate = max(up, down)
        resampler = signal.firwin(20 * rate + 1, 1 / rate, window=("kaiser", 5.0))
        if up == 1:
            kernel, resampler = np.convolve(kernel, resampler), None
    return Filter(kernel, 0 if causal else len(kernel) // 2, up, down, resampler, causal)


def _zero_phase_kernel(
    sfreq: float, low: float | None, high: float | None, lines: Sequence[float]
) -> NDArray[np.float64]:
    from scipy import signal

    kernel = np.ones(1)
    if low or high:
        kernel = mne.filter.create_filter(None, sfreq, low, high, verbose="error")
    if lines:
        centres = np.array(lines, dtype=float)
        half = centres / 400 + 0.5  # MNE's notch is a 200th of its frequency wide
        notch = mne.filter.create_filter(
            None,
            sfreq,
            centres + half,
            centres - half,
            l_trans_bandwidth=0.5,
            h_trans_bandwidth=0.5,
            verbose="error",
        )
        kernel = signal.convolve(kernel, notch)
    return kernel


def _causal_kernel(
    sfreq: float, low: float | None, high: float | None, lines: Sequence[float]
) -> NDArray[np.float64]:
    from scipy import signal

    sections = [
        signal.butter(4, edge, kind, fs=sfreq, output="sos")
        for edge, kind in ((low, "highpass"), (high, "lowpass"))
        if edge
    ]
    sections += [signal.tf2sos(*signal.iirnotch(line, line / 2, sfreq)) for line in lines]
    if not sections:
        return np.ones(1)
    sos = np.vstack(sections)
    slowest = max(np.abs(np.roots(section[3:])).max() for section in sos)
    length = math.ceil(math.log(1e-8) / math.log(slowest)) + 2 * len(sos)
    return signal.sosfilt(sos, signal.unit_impulse(length))


def unbroken_spans(usable: NDArray[np.bool_], breaks: Sequence[int] = ()) -> list[tuple[int, int]]:
    """Return each run of usable samples as ``(start, stop)``, cut again before every break."""
    changes = np.flatnonzero(usable[1:] != usable[:-1]) + 1
    edges = sorted({0, len(usable), *changes.tolist(), *(b for b in breaks if 0 < b < len(usable))})
    return [(a, b) for a, b in itertools.pairwise(edges) if usable[a]]


def filter_spans(x: Signal, design: Filter, spans: Sequence[tuple[int, int]]) -> Signal:
    """Filter each span of ``(..., times)`` by itself. What lies between them becomes NaN."""
    if list(spans) == [(0, x.shape[-1])]:
        return design(x)
    out = np.full((*x.shape[:-1], design.position(x.shape[-1])), np.nan, np.float32)
    for start, stop in spans:
        out[..., design.position(start) : design.position(stop)] = design(x[..., start:stop], start)
    return out
