"""What the monitor reads from, and the replay of a recording."""

from __future__ import annotations

import bisect
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, check_number
from bistable_dl.online.entry import Entry
from bistable_dl.online.layout import Layout
from bistable_dl.online.monitor import Marker, Monitor

if TYPE_CHECKING:
    from bistable_dl.io.recording import Recording
    from bistable_dl.online.decoding import LiveDecoder

TICK = 0.02


@dataclass
class Chunk:
    """All that has arrived since the last pull. ``layout`` comes once, with or before samples."""

    samples: NDArray[Any] = field(default_factory=lambda: np.empty((0, 0)))
    stamps: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    markers: Sequence[Marker] = ()
    notices: Sequence[Entry] = ()
    layout: Layout | None = None


class Stream(Protocol):
    def pull(self) -> Chunk | None:
        """Wait about one ``TICK`` and return what came, or ``None`` at the end."""

    def now(self) -> float:
        """The present, on the clock of the time stamps."""

    def close(self) -> None: ...


class Replay:
    """Plays a recording, unfiltered, at ``speed`` times real time; 0 is as fast as possible.

    The file is read a block at a time, and bad spans come as NaN.
    """

    _BLOCK_SECONDS = 10

    def __init__(self, recording: Recording, speed: float = 1.0, chunk: int | None = None) -> None:
        check_number("speed", speed, at_least=0)
        check_number("chunk", chunk, at_least=1, integer=True, optional=True)
        self._raw = recording.signals
        if not hasattr(self._raw, "n_times"):
            raise InputError("The monitor replays continuous recordings, and this holds epochs.")
        self._sfreq, self._speed = float(self._raw.info["sfreq"]), speed
        self._size = chunk or math.ceil(self._sfreq * (TICK * speed if speed else 1))
        events = recording.events
        self._markers = sorted(
            zip(map(float, events["onset"]), map(str, events["event"]), strict=True)
        )
        self._position = self._block_start = self._marked = 0
        self._block = np.empty((0, 0))
        self._started = math.nan

    def now(self) -> float:
        return self._position / self._sfreq

    def pull(self) -> Chunk | None:
        start, total = self._position, self._raw.n_times
        if start >= total:
            return None
        stop = self._position = min(start + self._size, total)
        if stop > self._block_start + self._block.shape[1]:
            end = min(max(stop, start + round(self._BLOCK_SECONDS * self._sfreq)), total)
            self._block = self._raw.get_data(
                "all", start, end, reject_by_annotation="NaN", verbose="error"
            )
            self._block_start = start
        due = bisect.bisect_left(self._markers, (math.inf if stop == total else self.now(), ""))
        chunk = Chunk(
            self._block[:, start - self._block_start : stop - self._block_start],
            np.arange(start, stop) / self._sfreq,
            self._markers[self._marked : due],
        )
        self._marked = due
        if start == 0:
            names = tuple(self._raw.ch_names)
            types = tuple(self._raw.get_channel_types())
            chunk.layout = Layout(names, types, self._sfreq, (1.0,) * len(names))
            self._started = time.monotonic()
        if self._speed:
            time.sleep(max(0, self._started + self.now() / self._speed - time.monotonic()))
        return chunk

    def close(self) -> None:
        self._block = np.empty((0, 0))


def follow(
    stream: Stream,
    monitor: Monitor,
    emit: Callable[[Entry], object],
    decoder: LiveDecoder | None = None,
) -> Iterator[None]:
    """Feed the monitor until the stream ends, yielding after each chunk."""
    while (chunk := stream.pull()) is not None:
        for notice in chunk.notices:
            emit(notice)
        if chunk.layout:
            if decoder:
                decoder.attach(chunk.layout)
            monitor.attach(chunk.layout.ch_names, chunk.layout.sfreq)
        monitor.feed(chunk.samples, chunk.stamps, chunk.markers)
        yield
