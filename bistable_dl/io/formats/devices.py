"""What devices' own tables leave unsaid. Another device costs one line of ``DEVICES``."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import pandas as pd

from bistable_dl.io.clocks import unix_ticks


@dataclass(frozen=True)
class Device:
    """Regular expressions for a device's table, whose signals are in microvolts.

    They ignore case. ``sign`` is searched in the text above the rows and in the columns' names,
    joined by commas. ``signals`` and ``marker`` match names. ``rate`` is in Hz, or finds that
    above the rows.
    """

    name: str
    sign: str
    signals: str
    marker: str | None = None
    rate: float | str | None = None

    def is_signal(self, column: str) -> bool:
        return bool(re.fullmatch(f"(?i){self.signals}", column))

    def is_marker(self, column: str) -> bool:
        return bool(self.marker and re.fullmatch(f"(?i){self.marker}", column))


def _columns(count: int) -> str:
    """Match the ``count`` columns that follow a counter, in a table without a header."""
    return "|".join(f"column_{number}" for number in range(2, count + 2))


DEVICES = (
    Device(
        "OpenBCI GUI",
        r"%OpenBCI Raw|Sample Index,EXG Channel 0",
        r"EXG Channel \d+",
        r"Marker( Channel)?",
        r"Sample Rate = ([\d.]+)",
    ),
    Device(
        "EmotivPRO",
        r"EEG\.Counter",
        r"EEG\.[A-Z][A-Za-z]?(\d+|z)",
        "MarkerValueInt",
        r"sampling rate: ?eeg_(\d+)",
    ),
    Device("Mind Monitor", r"RAW_TP9,RAW_AF7", r"RAW_\w+", "Elements"),
    Device("Muse", r"timestamps,TP9,AF7,AF8,TP10,Right AUX", r"(TP|AF)\d+", "Marker0?", 256),
    Device("Unicorn", r"Battery Level,Counter,Validation Indicator", r"EEG \d", None, 250),
)
# BrainFlow writes no header: a counter, the board's channels, a Unix time and a marker. By the
# number of columns, these are the EEG channels and rates of Ganglion, Cyton and Cyton with Daisy.
BRAINFLOW = {15: (4, 200), 24: (8, 250), 32: (16, 125)}


def recognise(table: pd.DataFrame, preamble: str) -> Device | None:
    """Return the table's device, with a ``rate`` that is a number or ``None``."""
    text = preamble + ",".join(table.columns)
    device = next((device for device in DEVICES if re.search(f"(?i){device.sign}", text)), None)
    if device is None:
        return _brainflow(table)
    if isinstance(device.rate, str):
        stated = re.search(device.rate, preamble)
        rate = float(pd.to_numeric(stated[1], errors="coerce")) if stated else 0.0
        device = replace(device, rate=rate if 1 <= rate <= 1e6 else None)
    if "column_2" in table and (count := re.search(r"Number of channels = (\d{1,3})", preamble)):
        return replace(device, signals=_columns(int(count[1])))
    return device if any(map(device.is_signal, table)) else None


def _brainflow(table: pd.DataFrame) -> Device | None:
    width = table.shape[1]
    if width < 6 or list(table) != [f"column_{number + 1}" for number in range(width)]:
        return None
    ends = table.iloc[:, -2:].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if unix_ticks(ends[:, 0]) != 1 or (ends[:, 1] == 0).mean() < 0.9:
        return None
    count, rate = BRAINFLOW.get(width, (width - 3, None))
    return Device("BrainFlow", "", _columns(count), f"column_{width}", rate)
