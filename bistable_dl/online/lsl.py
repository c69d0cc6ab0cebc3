"""Lab Streaming Layer through mne-lsl: inlets that wait and reconnect, and the marker outlet.

Which machines are searched is liblsl's own setting, in ``lsl_api.cfg`` or ``$LSLAPICFG``.
"""

from __future__ import annotations

import math
import queue
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing, require
from bistable_dl.io.channels import standard_name
from bistable_dl.online.entry import Entry
from bistable_dl.online.health import Health
from bistable_dl.online.layout import Layout
from bistable_dl.online.monitor import Marker
from bistable_dl.online.streams import TICK, Chunk

OUTLET = "bistable-dl"
SEARCH_SECONDS = 1.0
# A sender that vanishes without closing its connection is only silent. After this many seconds
# of silence, a newer stream of its name is looked for.
SUSPICIOUS_SILENCE = 2.0
_MOST_SAMPLES = 4096
_TIMEOUT = 5.0

_PREFIXES = {"": 0, "milli": -3, "m": -3, "micro": -6, "u": -6, "µ": -6, "μ": -6, "nano": -9}
_PREFIXES |= {"n": -9, "pico": -12, "p": -12, "femto": -15, "f": -15}
_UNITS = {
    prefix + unit: 10.0**power
    for prefix, power in _PREFIXES.items()
    for unit in ("v", "volt", "volts", "t", "tesla")
}


def unit_scale(unit: str | None) -> float:
    """The factor from an LSL unit to volts or tesla; mne-lsl writes a power of ten. Else NaN."""
    text = (unit or "").strip().lower()
    if text.removeprefix("-").isdecimal() and abs(int(text)) <= 18:
        return 10.0 ** int(text)
    return _UNITS.get(text, math.nan)


def _lsl() -> Any:
    return require("mne_lsl.lsl", "live", "Lab Streaming Layer")


class _Subscription:
    """One stream, followed through losses.

    Finding and opening a stream takes seconds, so a thread does it while the other stream is
    still being read. ``inlet`` is ``None`` until then.
    """

    def __init__(self, role: str, stype: str, name: str | None, flag: str) -> None:
        self._lsl, self._role, self._stype, self._flag = _lsl(), role, stype, flag
        self.name, self._uid, self._source_id = name, "", ""
        self.inlet: Any = None
        self.notices: list[Entry] = []
        self._heard = -math.inf
        self._found: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._search, daemon=True)
        self._thread.start()
        self.report("waiting", "has not been found yet; waiting")

    def report(self, status: str, words: str) -> None:
        message = f"The {self._role} stream{f' {self.name!r}' if self.name else ''} {words}."
        now = self._lsl.local_clock()
        self.notices.append(
            Entry(kind="stream", time=now, event=self._role, status=status, message=message)
        )

    def _search(self) -> None:
        while not self._closing.wait(0.2):
            if self.inlet is not None and time.monotonic() - self._heard < SUSPICIOUS_SILENCE:
                continue
            try:
                self._connect(self._lsl.resolve_streams(SEARCH_SECONDS))
            except (TimeoutError, RuntimeError):
                continue  # it went away again while being opened
            except Exception as error:
                self._found.put(error)
                return

    def _connect(self, visible: list[Any]) -> None:
        if self.name:
            matches = [info for info in visible if info.name == self.name]
        else:
            typed = [info for info in visible if info.stype.lower() == self._stype.lower()]
            matches = [info for info in typed if info.name != OUTLET]
        if self._uid and len(matches) > 1:
            matches = [info for info in matches if info.source_id == self._source_id]
        if not matches or any(info.uid == self._uid for info in matches):
            return
        if len(matches) > 1:
            if self._source_id or self._uid:
                return
            names = listing(sorted(f"{info.name!r} on {info.hostname}" for info in matches))
            raise InputError(
                f"Several {self._role} streams match: {names}. Name one with {self._flag}; its "
                "name must be unique."
            )
        # liblsl's own recovery is silent, and smoothing the stamps would hide gaps.
        inlet = self._lsl.StreamInlet(matches[0], recover=False, processing_flags=["clocksync"])
        inlet.time_correction(_TIMEOUT)
        inlet.open_stream(_TIMEOUT)
        info = inlet.get_sinfo(_TIMEOUT)
        self.name, self._uid, self._source_id = info.name, info.uid, info.source_id
        self._found.put((inlet, info))

    def renew(self, accept: Callable[[Any], bool]) -> None:
        """Switch to a newly opened stream, if there is one and ``accept`` takes its description."""
        if self._found.empty():
            return
        found = self._found.get()
        if isinstance(found, Exception):
            raise found
        if accept(found[1]):
            self.inlet, self._heard = found[0], time.monotonic()
            self.report("connected", "is connected")

    def pull(self) -> tuple[Any, NDArray[np.float64]]:
        try:
            if self.inlet is not None:
                values, stamps = self.inlet.pull_chunk(0.0, _MOST_SAMPLES)
                if len(stamps):
                    self._heard = time.monotonic()
                return values, stamps.copy()
        except TimeoutError:
            pass  # the clocks could not be compared this time
        except UnicodeDecodeError:
            self.report("unreadable", "sent text that is not UTF-8, which was skipped")
        except RuntimeError:
            self.inlet, self._uid = None, "lost"
            self.report("lost", "was lost; waiting for it to return")
        return [], np.empty(0)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(4 * _TIMEOUT)
        self.inlet = None


class LiveStreams:
    """The signal and its markers, found by name or else as the only streams of their types."""

    def __init__(
        self, eeg: str | None = None, markers: str | None = None, unit: str | None = None
    ) -> None:
        self._unit = unit
        self._clock = _lsl().local_clock
        self._eeg = _Subscription("EEG", "EEG", eeg, "--eeg")
        self._markers = _Subscription("marker", "Markers", markers, "--markers")
        self._health = Health(self.now())
        self._layout: Layout | None = None
        self._order: list[int] = []
        self._rescale = np.empty((0, 1))
        self._behind = self._sampled_markers = self._markers_astray = False
        self._level = ""

    def now(self) -> float:
        return float(self._clock())

    def pull(self) -> Chunk:
        if not self._behind:
            time.sleep(TICK)
        known = self._layout
        self._eeg.renew(self._accept_signal)
        self._markers.renew(self._accept_markers)
        values, stamps = self._eeg.pull()
        chunk = Chunk(stamps=stamps, markers=self._pull_markers())
        if len(stamps):
            chunk.samples = values.T[self._order] * self._rescale
        if known is None:
            chunk.layout = self._layout
        self._behind = len(stamps) == _MOST_SAMPLES
        if self._eeg.inlet is not None:
            change = self._health.update(self.now(), stamps[-1] if len(stamps) else None)
            if change:
                self._eeg.report(*change)
        chunk.notices = self._eeg.notices + self._markers.notices
        self._eeg.notices, self._markers.notices = [], []
        return chunk

    def _accept_signal(self, info: Any) -> bool:
        layout = _layout(info, self._unit)
        first = self._layout or layout
        if info.dtype == "string" or not info.sfreq:
            problem = "does not hold numbers at a regular rate"
        elif layout.sfreq != first.sfreq:
            problem = f"came back at {layout.sfreq:g} Hz in place of {first.sfreq:g} Hz"
        elif missing := [name for name in first.ch_names if name not in layout.ch_names]:
            problem = f"came back without {listing(missing)}"
        else:
            self._layout, self._health = first, Health(self.now())
            self._order = [layout.ch_names.index(name) for name in first.ch_names]
            ratios = np.array(layout.scales)[self._order] / first.scales
            self._rescale = np.nan_to_num(ratios, nan=1.0)[:, None]
            return True
        if self._layout is None:
            raise InputError(f"The stream {info.name!r} {problem}. Name the EEG stream with --eeg.")
        self._eeg.report("changed", f"{problem}; waiting for it as it was")
        return False

    def _accept_markers(self, info: Any) -> bool:
        self._sampled_markers = bool(info.sfreq) and info.dtype != "string"
        return True

    def _pull_markers(self) -> list[Marker]:
        values, stamps = self._markers.pull()
        markers = []
        for stamp, (value, *_) in zip(stamps, values, strict=True):
            name = value.strip() if isinstance(value, str) else f"{value:.12g}"
            # A trigger line sampled at a regular rate marks only where it takes a new value.
            if not (self._sampled_markers and name in (self._level, "0")):
                markers.append((float(stamp), name))
            self._level = name
        if markers:
            lag = self.now() - markers[-1][0]
            astray = abs(lag) > 5
            if astray and not self._markers_astray:
                when = "late" if lag > 0 else "ahead"
                self._markers.report(when, f"is {abs(lag):.1f} s {when} by its time stamps")
            elif self._markers_astray and not astray:
                self._markers.report("flowing", "is on time again")
            self._markers_astray = astray
        return markers

    def close(self) -> None:
        self._eeg.close()
        self._markers.close()


def _layout(info: Any, unit: str | None) -> Layout:
    """Channels that the stream leaves unnamed are called by their position, from 1."""
    blank = [None] * info.n_channels
    labels, kinds, units = (
        values if values and len(values) == info.n_channels else blank
        for values in (info.get_channel_names(), info.get_channel_types(), info.get_channel_units())
    )
    names = (standard_name(label) if label else str(i) for i, label in enumerate(labels, 1))
    types = ((kind or "eeg").lower() for kind in kinds)
    return Layout(
        tuple(names),
        tuple(types),
        float(info.sfreq),
        tuple(unit_scale(unit or own) for own in units),
    )


class Outlet:
    """Publishes ``low_alertness`` and ``prediction/<class>``, stamped when they are sent."""

    def __init__(self) -> None:
        lsl = _lsl()
        info = lsl.StreamInfo(OUTLET, "Markers", 1, 0.0, "string", f"{OUTLET}-{uuid.uuid4().hex}")
        self._outlet = lsl.StreamOutlet(info)

    def publish(self, entry: Entry) -> None:
        if entry.alert:
            self._outlet.push_sample(["low_alertness"])
        if entry.predicted:
            self._outlet.push_sample([f"prediction/{entry.predicted}"])

    def close(self) -> None:
        # liblsl sends from a thread of its own, and drops what is left when an outlet goes.
        if self._outlet.has_consumers:
            time.sleep(0.2)
        del self._outlet
