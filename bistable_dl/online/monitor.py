"""From chunks of signal and markers to G, alerts and predictions. It reads no clock or file."""

from __future__ import annotations

import bisect
import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bistable_dl.analysis.attention import interface
from bistable_dl.analysis.attention.rhythms import OCCIPITAL
from bistable_dl.errors import InputError, check_choice, check_number, listing
from bistable_dl.features.morlet import NORMALIZATIONS
from bistable_dl.online.buffer import Buffer
from bistable_dl.online.entry import Entry

if TYPE_CHECKING:
    from bistable_dl.online.decoding import LiveDecoder

Marker = tuple[float, str]
Stimulus = tuple[float, int, str]

# Seconds by which a marker may arrive after its signal, and by which the signal may arrive after
# its marker. The second is what LSL buffers for a reader that has fallen behind.
MARKER_PATIENCE, SIGNAL_PATIENCE = 30.0, 360.0
FEWEST_BASELINE_VALUES = 3


@dataclass(frozen=True, kw_only=True)
class MonitorSettings:
    """How a ``Monitor`` computes the alertness G, and its threshold.

    Parameters
    ----------
    channels
        The channels that G is summed over.
    stimulus
        The markers to score. Others are only passed on.
    average
        How many stimuli make one G.
    baseline
        Seconds from the first stimulus, over which G's mean becomes the threshold.
    margin
        Standard deviations by which the threshold lies below that mean.
    threshold
        Use this one, without calibration.
    max_gap
        How far time stamps may stray, in seconds, before samples count as missing.
    normalization
        Of the wavelets: ``"amplitude"``, as in the paper, or ``"energy"``.
    """

    channels: Sequence[str] = OCCIPITAL
    stimulus: Sequence[str] = ("stimulus",)
    average: int = interface.STIMULI
    baseline: float = 240.0
    margin: float = 0.0
    threshold: float | None = None
    max_gap: float = 0.1
    normalization: str = "amplitude"

    def __post_init__(self) -> None:
        for key, names in (("channels", self.channels), ("stimulus", self.stimulus)):
            if isinstance(names, str) or not names or len(set(names)) < len(names):
                raise InputError(f"{key}={names!r} must be a list of different names.")
        check_number("average", self.average, at_least=1, integer=True)
        check_number("baseline", self.baseline, above=0)
        check_number("margin", self.margin, at_least=0)
        check_number("threshold", self.threshold, optional=True)
        check_number("max_gap", self.max_gap, above=0)
        check_choice("normalization", self.normalization, NORMALIZATIONS)


class Monitor:
    """Calls ``emit`` with each ``Entry`` as soon as it is known.

    ``attach`` describes the signal, ``feed`` takes it in chunks of any size, and ``finish``
    reports the stimuli still waiting, so that each one gets exactly one ``stimulus`` entry.

    Parameters
    ----------
    emit
        Called with each ``Entry``.
    settings
        By default, those of Maksimenko et al. (2017).
    decoder
        Also predicts each stimulus. It must be attached to the signal first.
    """

    def __init__(
        self,
        emit: Callable[[Entry], object],
        settings: MonitorSettings | None = None,
        decoder: LiveDecoder | None = None,
    ) -> None:
        self.settings = settings or MonitorSettings()
        self.threshold = math.nan if self.settings.threshold is None else self.settings.threshold
        self.baseline_end = math.inf
        self._emit, self._decoder = emit, decoder
        self._running = interface.RunningG(self.settings.average)
        self._baseline: list[float] = []
        self._unscored: list[Stimulus] = []
        self._unpredicted: list[Stimulus] = []
        self._count = self._half = 0
        self._buffer: Buffer | None = None

    def attach(self, ch_names: Sequence[str], sfreq: float) -> None:
        """Start on a signal with these channels and this rate."""
        self._sfreq, self._half = sfreq, interface.half_window(sfreq)
        names = list(ch_names)
        wanted = self.settings.channels
        if missing := [name for name in wanted if name not in names]:
            raise InputError(
                f"Channels {listing(missing)} are not in the signal, which has "
                f"{listing(names, 70)}. Choose occipital ones with --channels."
            )
        self._n_chans, self._picks = len(names), [names.index(name) for name in wanted]
        seconds = 2 + (sum(self._decoder.extent) / sfreq if self._decoder else 0)
        self._buffer = Buffer(len(names), sfreq, seconds + MARKER_PATIENCE, self.settings.max_gap)
        # Builds the wavelets now, so that the first stimulus is as quick as the others.
        interface.dominance(np.eye(1, 2 * self._half), sfreq, self.settings.normalization)

    def feed(self, samples: ArrayLike, stamps: ArrayLike, markers: Iterable[Marker] = ()) -> None:
        """Take ``(channels, n)`` samples with their n time stamps, and (time, name) markers."""
        times = np.asarray(stamps, dtype=float)
        if len(times):
            if self._buffer is None:
                raise InputError("Call attach(ch_names, sfreq) before feeding samples.")
            if np.shape(samples) != (self._n_chans, len(times)):
                raise InputError(
                    f"The samples have shape {np.shape(samples)}, not ({self._n_chans} channels, "
                    f"{len(times)} time stamps)."
                )
            self._buffer.append(np.asarray(samples), times)
        newest = -math.inf
        for time, name in markers:
            if name in self.settings.stimulus and math.isfinite(time):
                self._count += 1
                newest = time
                bisect.insort(self._unscored, (time, self._count, name))
                if self._decoder:
                    bisect.insort(self._unpredicted, (time, self._count, name))
            else:
                self._emit(Entry(kind="marker", time=time, event=name))
        self._advance(newest - SIGNAL_PATIENCE)
        if self._buffer:
            self._buffer.forget()

    def finish(self) -> None:
        """Report the stimuli whose signal never came."""
        self._advance(math.inf)

    def _advance(self, give_up_before: float) -> None:
        while self._unscored:
            time = self._unscored[0][0]
            window = self._window(time, self._half, self._half)
            if window is None and time >= give_up_before:
                break
            self._score(self._unscored.pop(0), "no signal" if window is None else window)
        while self._unpredicted and self._decoder:
            time, number, name = self._unpredicted[0]
            window = self._window(time, *self._decoder.extent)
            if window is None and time >= give_up_before:
                break
            del self._unpredicted[0]
            if isinstance(window, np.ndarray):
                values = self._decoder.predict(window)
            else:
                values = {"status": window or "no signal"}
            self._emit(Entry(kind="prediction", time=time, number=number, event=name, **values))

    def _window(self, time: float, *extent: int) -> NDArray[np.float64] | str | None:
        return self._buffer.window(time, *extent) if self._buffer else None

    def _score(self, stimulus: Stimulus, window: NDArray[np.float64] | str) -> None:
        time, number, name = stimulus
        if isinstance(window, str):
            fault, score = window, interface.UNKNOWN
        else:
            window = window[self._picks]
            fault = interface.window_fault(window)
            score = interface.dominance(window, self._sfreq, self.settings.normalization)
        g = self._running.add(score)
        if math.isnan(self.threshold):
            self._calibrate(time, g)
        values: dict[str, Any] = {"g": g, "threshold": self.threshold, **score._asdict()}
        self._emit(
            Entry(
                kind="stimulus",
                time=time,
                number=number,
                event=name,
                status=fault or "ok",
                alert=g < self.threshold,
                **values,
            )
        )

    def _calibrate(self, time: float, g: float) -> None:
        """Collect G through the baseline, and for longer if that gave too few values."""
        self.baseline_end = min(self.baseline_end, time + self.settings.baseline)
        if time >= self.baseline_end and len(self._baseline) >= FEWEST_BASELINE_VALUES:
            mean, spread = statistics.fmean(self._baseline), statistics.stdev(self._baseline)
            self.threshold = mean - self.settings.margin * spread
            message = (
                f"Calibrated on {len(self._baseline)} values of G (mean {mean:.2f}, "
                f"SD {spread:.2f}): threshold {self.threshold:.2f}."
            )
            self._emit(
                Entry(kind="threshold", time=time, threshold=self.threshold, message=message)
            )
        elif not math.isnan(g):
            self._baseline.append(g)
