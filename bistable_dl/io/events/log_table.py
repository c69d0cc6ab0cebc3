"""A log's columns as times, names and reaction times, and its clock against the recording's."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, listing
from bistable_dl.io.clocks import DAY, Start, Times, is_unix, unix_ticks
from bistable_dl.io.events.names import UNNAMED
from bistable_dl.io.opened import SettingNeededError
from bistable_dl.io.recording import ReadOptions
from bistable_dl.io.tabular import column_roles, programs
from bistable_dl.io.tabular.reader import numbers
from bistable_dl.io.tabular.values import as_text

EVENT_COLUMNS = ["onset", "duration", "event"]


@dataclass
class Log:
    """A table, with what is needed to place its rows in a recording of ``length`` seconds.

    ``start`` is the recording's own clock, and ``first_sample`` the number that MNE counts from.
    """

    table: pd.DataFrame
    path: Path
    options: ReadOptions
    sfreq: float
    length: float
    notes: list[str]
    start: Start | None = None
    first_sample: int = 0

    @cached_property
    def program(self) -> programs.Program | None:
        return programs.program_of(self.table)

    def column(self, key: str, role: Any) -> str | None:
        given = getattr(self.options, key)
        return column_roles.choose_column(self.table, given, role, f"data.{key}", self.path)

    def filled(self, pattern: str | None) -> list[str]:
        """Return the columns that match a pattern, the fullest first."""
        counts = {c: self.table[c].count() for c in self.table if re.fullmatch(pattern or "", c)}
        return sorted(filter(counts.__getitem__, counts), key=lambda name: -counts[name])

    def seconds(self, column: str) -> Times:
        """Return a column of times in seconds, by the unit in its name or the user's."""
        stated, given = column_roles.time_unit_of(column), self.options.time_unit
        is_onset = column == self.column("time_column", column_roles.TIME)
        values = numbers(self.table, column, self.path, times=True)
        if unit := (given or stated if is_onset else stated or given):
            return values / {"s": 1.0, "ms": 1e3, "us": 1e6, "samples": self.sfreq}[unit]
        return values / (unix_ticks(values) or (self.program.ticks if self.program else 1.0))

    def names(self, column: str) -> list[str]:
        return [as_text(value) or UNNAMED for value in self.table[column]]

    def extras(self) -> pd.DataFrame:
        """Return the columns that events carry along, with a reaction time in seconds."""
        extras = self.table.rename(columns={name: f"log_{name}" for name in EVENT_COLUMNS})
        found = column_roles.columns_like(self.table, column_roles.REACTION_TIME)
        for name in found[:1]:
            if pd.api.types.is_numeric_dtype(extras[name]):
                extras[name] = self._reaction_times(name)
                if column_roles.time_unit_of(name) and "reaction_time" not in extras:
                    extras = extras.rename(columns={name: "reaction_time"})
        # PsychoPy and E-Prime name it after its component, as in key_resp.rt.
        timed = self.filled(r".+\.rt")
        counts = [self.table[name].count() for name in timed] + [0]
        if timed and not found and counts[0] > 2 * counts[1]:
            numeric = pd.api.types.is_numeric_dtype(self.table[timed[0]])
            extras["reaction_time"] = (
                self._reaction_times(timed[0]) if numeric else extras[timed[0]]
            )
        return extras.reset_index(drop=True)

    def _reaction_times(self, name: str) -> Times:
        """Count them from each row's own time, and blank those that no one can have had."""
        seconds = self.seconds(name)
        if self.program and self.program.ticks > 1:
            seconds[seconds == 0] = np.nan
        known = np.flatnonzero(seconds > 0)
        if len(known) > 4 and (np.diff(seconds[known]) > 0).all() and seconds[known[-1]] > 10:
            time = self.column("time_column", column_roles.TIME)
            since = seconds - (self.seconds(time) if time else np.nan)
            if ((since[known] >= 0) & (since[known] < 2 * np.diff(seconds[known]).max())).all():
                self.notes.append(
                    f"The log's {name} is on the clock of its {time}, and was counted from that."
                )
                return np.where(seconds > 0, since, np.nan)
            self.notes.append(f"The log's {name} only ever grows, like a clock. Check what it is.")
        usual = np.median(seconds[known]) if len(known) else 0.0
        if usual > 100:
            self.notes.append(f"The log's {name} looks like ms. If so, call it {name}_ms.")
        stored = self.table[name].to_numpy(float)
        nines = np.isin(stored, (99, 999, 9999, 99999)) & (seconds > 5 * usual)
        absurd = (stored <= -1) & (stored % 1 == 0) | nines | (seconds > max(60, 30 * usual))
        if absurd.any():
            values = listing(map(as_text, np.unique(stored[absurd])), 4)
            self.notes.append(f"The log's {name} holds {values}: no reaction time, so left empty.")
        if ((seconds < 0) & ~absurd).any():
            self.notes.append(f"The log's {name} has negative reaction times, which were kept.")
        return np.where(absurd, np.nan, seconds)

    def timed_events(self) -> pd.DataFrame:
        """Return an event for each row that has a time, on the log's own clock."""
        time = self.column("time_column", column_roles.TIME)
        if time is None:
            raise InputError(
                f"{self.path} has no column of times among {listing(self.table, 40)}. Name it in "
                "data.time_column, or name the events that its rows belong to in data.log_events."
            )
        filled = [name for name in self.table if self.table[name].notna().any()]
        label = self.options.label_column
        if label is None and self.program and "code" in filled:
            label = "code"
        label = column_roles.choose_column(
            filled if label is None else self.table,
            label,
            column_roles.LABEL,
            "data.label_column",
            self.path,
        )
        duration = next(iter(column_roles.columns_like(self.table, column_roles.DURATION)), None)
        events = pd.DataFrame(
            {
                "onset": self.seconds(time),
                "duration": np.nan_to_num(self.seconds(duration)) if duration else 0.0,
                "event": self.names(label) if label else "stimulus",
            }
        )
        self._check_samples(time, events["onset"].to_numpy())
        spent = [time, duration, "log_onset" if time == "onset" else None, "log_duration"]
        spent += ["log_event"] if label == "event" else []
        events = events.join(self.extras().drop(columns=spent, errors="ignore"))
        if (untimed := events["onset"].isna().to_numpy()).any():
            rows = listing(self.table.index[untimed], 5)
            self.notes.append(f"{self.path.name} has no time in row {rows}; left out.")
        return events[~untimed]

    def _check_samples(self, time: str, onsets: Times) -> None:
        """Say so if a column of samples tells of other moments than the column of times."""
        for name in self.filled(r"((onset|event|start)_?)?samples?"):
            if name == time or not pd.api.types.is_numeric_dtype(self.table[name]):
                continue
            samples = self.table[name].to_numpy(float)
            both = np.isfinite(samples + onsets)
            apart = (samples - onsets * self.sfreq)[both]
            slack = 2 + 0.005 * self.sfreq
            # Numbers that do not grow with the times are something else, such as stimuli.
            growing = np.diff(samples[both][np.argsort(onsets[both], kind="stable")]) >= 0
            if self.options.time_column or len(apart) < 2 or not growing.all():
                continue
            if min(np.abs(apart - first).max() for first in (0, self.first_sample)) > slack:
                self.notes.append(
                    f"The columns {time} and {name} of its events disagree, by up to "
                    f"{np.abs(apart).max() / self.sfreq:.2g} s at {self.sfreq:g} Hz. The first was "
                    f"used; data.time_column={name} uses the second."
                )

    def placed_events(self) -> pd.DataFrame:
        """Return the timed rows in seconds from the recording's first sample."""
        events = self.timed_events()
        onsets = self._on_recording(events["onset"].to_numpy() + (self.options.log_offset or 0))
        self.check_scale(onsets)
        return events.assign(onset=onsets)

    def _inside(self, onsets: Times) -> float:
        return float(np.mean((onsets >= -1 / self.sfreq) & (onsets <= self.length)))

    def _on_recording(self, times: Times) -> Times:
        """Decide whether times count from the first sample, or are on the recording's clock."""
        start, choice = self.start, self.options.log_clock
        if start is None and choice == "shared":
            raise InputError(
                "data.log_clock=shared, but the recording states no time of its start."
            )
        if start is None or choice == "from_start" or not len(times):
            return times
        column = self.table[self.column("time_column", column_roles.TIME)]
        of_day = not pd.api.types.is_numeric_dtype(column) and not is_unix(times[0])
        if is_unix(start.stamp) and of_day and self._inside(times) < 0.5:
            times = start.stamp + (times - start.stamp + DAY / 2) % DAY - DAY / 2
        shared = start.to_real(times)
        if choice is None and abs(start.stamp) * self.sfreq < 1.5:
            return times
        own, other = self._inside(times), self._inside(shared)
        if choice is None and min(own, other) >= 0.5 and not own < other == 1:
            raise SettingNeededError(
                f"{self.path}: the recording's own times start at {start.stamp:g} s, and the log's "
                "fit either way. Set data.log_clock=shared if both are on one clock, or "
                "data.log_clock=from_start if the log counts from the first sample.",
                log_clock="shared",
            )
        if choice is None and is_unix(start.stamp) and is_unix(times[0]) and other < 0.5:
            raise self._elsewhen(start, times)
        if choice is None and other <= own:
            return times
        self.notes.append("The log's times were placed by the recording's own clock.")
        return shared

    def _elsewhen(self, start: Start, times: Times) -> InputError:
        began, first = (
            f"{datetime.fromtimestamp(stamp, UTC):%Y-%m-%d %H:%M:%S}"
            for stamp in (start.stamp, times[0])
        )
        message = (
            f"{self.path} starts at {first}, and the recording at {began}, for {self.length:g} s. "
        )
        for shift in sorted(range(-14 * 3600, 14 * 3600 + 1, 1800), key=abs):
            if self._inside(start.to_real(times + shift)) == 1:
                offset = (self.options.log_offset or 0) + shift
                advice = f"If they differ in time zone, set data.log_offset={offset:g}."
                return SettingNeededError(message + advice, log_offset=offset)
        return InputError(
            message + "Check that they belong together. data.log_offset shifts the log, and "
            "data.log_events matches its rows to the recording's events."
        )

    def check_scale(self, onsets: Times) -> None:
        """Refuse times that lie far outside the recording, or that crowd into its first instant."""
        if not len(onsets) or not np.isfinite(self.length):
            return
        outside = np.mean((onsets > self.length + 1) | (onsets < -1))
        crowded = len(onsets) > 3 and 0 < np.ptp(onsets) < self.length / 500
        crowded = crowded and np.median(np.diff(np.sort(onsets))) < 0.02
        if outside > 0.5 or onsets.max() > 20 * self.length or crowded:
            message = (
                f"{self.path}: its times run from {onsets.min():g} to {onsets.max():g} s, and the "
                f"recording lasts {self.length:g} s. Set data.time_unit to s, ms, us or samples. "
                "If the log has a clock of its own, name the events that its rows belong to in "
                "data.log_events."
            )
            in_ms = self.length / 20 < onsets.max() / 1e3 <= self.length
            if in_ms and self.options.time_unit is None:
                raise SettingNeededError(message, time_unit="ms")
            raise InputError(message)
