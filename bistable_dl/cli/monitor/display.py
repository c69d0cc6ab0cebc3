"""G in the terminal: a live panel, or a line per stimulus when the output is a file."""

from __future__ import annotations

import math
import time
from collections import Counter, deque
from pathlib import Path

from rich.console import Group
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from bistable_dl._viz.text import counted, number, printable, shortened
from bistable_dl.cli.console import console, say
from bistable_dl.errors import listing
from bistable_dl.online.entry import Entry
from bistable_dl.online.monitor import Monitor

_BLOCKS = " ▁▂▃▄▅▆▇█"
_HEIGHT, _HISTORY, _FRAME_SECONDS = 8, 200, 0.2
_HEALTHY = ("connected", "flowing")


class Display:
    """Holds only a screenful of history, so a session may last for any time."""

    def __init__(self, monitor: Monitor, simulated: bool, live: bool) -> None:
        self._monitor, self._simulated, self._from_lsl = monitor, simulated, live
        self._history: deque[Entry] = deque(maxlen=_HISTORY)
        self._streams: dict[str, str] = {}
        self._others: list[str] = []
        self._statuses: Counter[str] = Counter()
        self._alerts = self._predictions = 0
        self._prediction = ""
        self._drawn, self._now = -math.inf, 0.0
        self._live = None
        if console.is_terminal and not console.is_dumb_terminal:
            self._live = Live(console=console, auto_refresh=False, redirect_stderr=False)

    def __enter__(self) -> None:
        if self._simulated:
            say("Simulated data.", "yellow")
        if self._live:
            self._live.start()

    def __exit__(self, *error: object) -> None:
        if self._live:
            self._live.update(self._panel())
            self._live.stop()

    def show(self, entry: Entry) -> None:
        if entry.kind == "stimulus":
            self._history.append(entry)
            self._statuses[entry.status] += 1
            self._alerts += entry.alert
            if not self._live or entry.status != "ok":
                say(_stimulus_line(entry), None if entry.status == "ok" else "yellow")
        elif entry.kind == "prediction":
            self._predictions += bool(entry.predicted)
            self._prediction = _prediction_line(entry)
            if not self._live or entry.message:
                say(self._prediction)
        elif entry.kind == "marker":
            self._other_marker(entry.event)
        else:
            if entry.kind == "stream":
                self._streams[entry.event] = entry.status
            troubled = entry.kind == "stream" and entry.status not in _HEALTHY
            say(f"{time.strftime('%X')} {printable(entry.message)}", "yellow" if troubled else None)

    def _other_marker(self, name: str) -> None:
        """Until a stimulus comes, show what does, since its name may be wrong."""
        is_new = name not in self._others and len(self._others) < 10
        if self._from_lsl and is_new and not self._history:
            self._others.append(name)
            stimuli = listing(self._monitor.settings.stimulus)
            say(printable(f"Marker {shortened(name)!r} is only logged; --stimulus is {stimuli}."))

    def refresh(self, now: float) -> None:
        self._now = now
        if self._live and time.monotonic() - self._drawn >= _FRAME_SECONDS:
            self._drawn = time.monotonic()
            self._live.update(self._panel(), refresh=True)

    def _panel(self) -> Panel:
        # Room for the terminal's echo of Ctrl-C, which would else wrap and shift the panel.
        width = console.width - 3
        states = [f"{role} stream {state}" for role, state in self._streams.items()]
        counts = [f"stimuli {self._statuses.total()}", f"alerts {self._alerts}"]
        if not self._from_lsl:
            states = [f"replay at {_clock(self._now)}"]
        troubled = any(state not in _HEALTHY for state in self._streams.values())
        lines = [self._headline(), Text(), *self._chart(width - 11), Text()]
        lines += [Text(self._prediction)] if self._prediction else []
        lines.append(Text("   ".join(counts + states), "yellow" if troubled else "dim"))
        title = "Alertness, simulated data" if self._simulated else "Alertness"
        return Panel(
            Group(*lines), title=title, title_align="left", subtitle="Ctrl-C to stop", width=width
        )

    def _headline(self) -> Text:
        monitor = self._monitor
        last = next((e for e in reversed(self._history) if not math.isnan(e.g)), None)
        if last is None:
            wanted = monitor.settings.average
            line = Text(f"G after {wanted} stimuli; {self._statuses['ok']} so far", "bold")
        else:
            line = Text(f"G {last.g:.2f}", "bold red" if last.alert else "bold")
        if not math.isnan(monitor.threshold):
            line.append(f"   threshold {monitor.threshold:.2f}", "not bold default")
        elif math.isfinite(monitor.baseline_end):
            left = _clock(max(monitor.baseline_end - self._now, 0))
            line.append(f"   calibrating, {left} left", "not bold cyan")
        if last and last.alert:
            line.append("   ").append(" LOW ALERTNESS ", "bold white on red")
        return line

    def _chart(self, width: int) -> list[Text]:
        """A bar per stimulus, with the threshold as a dotted line behind them."""
        entries, threshold = list(self._history)[-max(width, 1) :], self._monitor.threshold
        known = [x for x in (threshold, *(entry.g for entry in entries)) if not math.isnan(x)]
        low = math.floor(2 * min([0, *known]) - 0.05 * any(x < 0 for x in known)) / 2
        high = max(math.ceil(2 * max([0, *known])) / 2, low + 1)
        scale = _HEIGHT / (high - low)
        rows = []
        for row in reversed(range(_HEIGHT)):
            dotted = row == min((threshold - low) * scale // 1, _HEIGHT - 1)
            label = threshold if dotted else {0: low, _HEIGHT - 1: high}.get(row)
            line = Text(" " * 7 if label is None else f"{label:6.2f} ", no_wrap=True)
            for entry in entries:
                filled = 0 if math.isnan(entry.g) else round(8 * ((entry.g - low) * scale - row))
                if filled > 0 or (row == 0 and not math.isnan(entry.g)):
                    colour = "cyan" if math.isnan(entry.threshold) else "green"
                    line.append(_BLOCKS[min(max(filled, 1), 8)], "red" if entry.alert else colour)
                else:
                    line.append("┄" if dotted else " ", "dim")
            rows.append(line.append(("┄" if dotted else " ") * (width - len(entries)), "dim"))
        return rows

    def summarise(self, log: Path) -> None:
        total, scored = self._statuses.total(), self._statuses["ok"]
        lost = [f"{count} {status}" for status, count in self._statuses.items() if status != "ok"]
        parts = [f"Scored {scored} of {total} stimuli" + (f" ({listing(lost)})" if lost else "")]
        parts.append(counted(self._alerts, "alert"))
        parts += [counted(self._predictions, "prediction")] if self._prediction else []
        say("; ".join(parts) + (" (simulated data)." if self._simulated else "."), "bold")
        if total and math.isnan(self._monitor.threshold):
            say("The session ended before calibration did; see --baseline and --threshold.")
        say(f"The log is {log}")


def _clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02d}"


def _stimulus_line(entry: Entry) -> str:
    start = f"stimulus {entry.number} at {entry.time:.2f} s"
    if entry.status != "ok":
        return f"{start}: not scored, {entry.status}"
    state = "calibrating" if math.isnan(entry.threshold) else f"threshold {entry.threshold:.2f}"
    return f"{start}: G {number(entry.g)}, {state}{', LOW ALERTNESS' if entry.alert else ''}"


def _prediction_line(entry: Entry) -> str:
    if not entry.predicted:
        return printable(f"stimulus {entry.number}: no prediction, {entry.message or entry.status}")
    probability = entry.probabilities[entry.predicted]
    line = f"stimulus {entry.number}: predicted {entry.predicted} ({probability:.2f})"
    return printable(f"{line}, but {entry.message}" if entry.message else line)
