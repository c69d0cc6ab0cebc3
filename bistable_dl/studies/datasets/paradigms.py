"""The papers' studies, each with its preprocessing and epoching as defaults."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.io.events.names import named
from bistable_dl.io.recording import Recording, Source
from bistable_dl.studies.base import Paradigm
from bistable_dl.studies.datasets import switches
from bistable_dl.studies.pipeline import labels
from bistable_dl.studies.settings import Name, Names, as_list, check_names
from bistable_dl.trials import Trials


@dataclass(frozen=True, kw_only=True)
class NeckerEEG(Paradigm):
    """A left or right Necker cube, labelled by the answer that follows (Hramov et al. 2017).

    Parameters
    ----------
    stimulus
        The event that shows a cube, or a mapping from such events to their contrasts.
    tmin, tmax
        The second from the cube on.
    channels
        The 19 of the 10-20 system.
    band, notch, resample
        1-100 Hz, without 50 Hz, at 250 Hz.
    ocular
        ``auto`` projects the EOG out of each trial, if there is one. That can itself make a class
        difference; ``recording`` cannot.
    """

    stimulus: Names | Mapping[Name, float] | None = "stimulus"
    tmin: float | None = 0.0
    tmax: float | None = 1.0
    channels: str | Sequence[str] | None = "ten_twenty"
    band: Sequence[float | None] | None = (1.0, 100.0)
    notch: float | Sequence[float] | None = 50.0
    resample: float | None = 250.0
    ocular: str | None = "auto"

    kind = "necker_eeg"
    default_conditions = ("session",)

    def class_events(self) -> dict[str, list[Any]] | None:
        return super().class_events() or {"left": ["left"], "right": ["right"]}


@dataclass(frozen=True, kw_only=True)
class MEGImagery(Paradigm):
    """Imagined movement of the left or right hand or leg (Kurkin et al. 2018).

    Parameters
    ----------
    task
        ``hands`` or ``legs``. The classes default to the events ``left_hand`` and ``right_hand``,
        or ``left_leg`` and ``right_leg``.
    tmin, tmax
        The 2.5 s from the cue on.
    channels
        All magnetometers; ``ten_twenty`` gives the 19 nearest those positions.
    band, resample
        0.5-10 Hz, at 250 Hz.
    """

    task: str = "hands"
    tmin: float | None = 0.0
    tmax: float | None = 2.5
    channels: str | Sequence[str] | None = "mag"
    band: Sequence[float | None] | None = (0.5, 10.0)
    resample: float | None = 250.0

    kind = "meg_imagery"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("data.task", self.task, ("hands", "legs"))

    def class_events(self) -> dict[str, list[Any]] | None:
        limb = self.task.removesuffix("s")
        return super().class_events() or {side: [f"{side}_{limb}"] for side in ("left", "right")}


@dataclass(frozen=True, kw_only=True)
class MEGSwitch(Paradigm):
    """The window before a perceptual switch against the one after it (Sen et al. 2019).

    Filters are causal by default: a zero-phase one would carry the response to the button press
    back into the transition window.

    Parameters
    ----------
    window
        Seconds before a press (transition) and after it (maintenance).
    shifts
        A maintenance window starts each of these seconds after the press.
    margin
        Seconds on both sides of a press that must lie in its block, and clear of other presses'.
    percepts
        The events that report a percept. One that differs from the last is a switch.
    presses
        In place of ``percepts``: the events that are each a switch.
    block
        The event that starts a block. Without it, a recording is one block.
    block_end
        The event that ends a block.
    block_duration
        In seconds. Default: the block event's duration, else until the next block.
    channels
        All MEG sensors.
    band, notch, phase, resample
        1-80 Hz, without 50 Hz, causal, at 250 Hz.
    ica
        Removes blinks and heartbeat.
    """

    window: float = 1.2
    shifts: float | Sequence[float] = (0.0,)
    margin: float = 1.8
    percepts: Mapping[str, Names] | Sequence[Name] | None = ("left", "right")
    presses: Names | None = None
    block: Names | None = "block"
    block_end: Names | None = None
    block_duration: float | None = None
    channels: str | Sequence[str] | None = "meg"
    band: Sequence[float | None] | None = (1.0, 80.0)
    notch: float | Sequence[float] | None = 50.0
    phase: str = "causal"
    resample: float | None = 250.0
    ica: str | Sequence[str] | None = ("blinks", "heartbeat")

    kind = "meg_switch"
    default_conditions = ("stimulus", "presentation")

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("tmin", "tmax", "classes", "stimulus", "answer_column", "max_reaction_time"):
            if getattr(self, key) is not None:
                raise InputError(
                    f"data.{key} does not apply to meg_switch, whose trials are the data.window "
                    "seconds before and after each switch between data.percepts."
                )
        check_number("data.window", self.window, above=0)
        check_number("data.margin", self.margin, above=0)
        check_number("data.block_duration", self.block_duration, above=0, optional=True)
        for key in ("presses", "block", "block_end"):
            check_names(f"data.{key}", getattr(self, key))
        if self.presses is None and len(as_list(self.percepts)) < 2:
            raise InputError(
                f"data.percepts={self.percepts!r} must list two or more reports, such as "
                "[left,right]. If one button marks every switch, name it in data.presses."
            )
        shifts = as_list(self.shifts)
        for shift in shifts:
            check_number("data.shifts", shift, at_least=0)
        if not shifts or len(set(shifts)) < len(shifts):
            raise InputError(f"data.shifts={shifts} must list different times, such as [0,0.3].")
        if self.window + max(shifts) > self.margin + 1e-9:
            raise InputError(
                f"data.window={self.window:g} with data.shifts up to {max(shifts):g} reaches past "
                f"data.margin={self.margin:g}, the seconds kept clear around a press. Raise it."
            )

    def class_events(self) -> dict[str, list[Any]] | None:
        if self.presses is not None:
            return {"press": as_list(self.presses)}
        if isinstance(self.percepts, Mapping):
            return {str(name): as_list(events) for name, events in self.percepts.items()}
        return {str(name): [name] for name in as_list(self.percepts)}

    def class_names(self) -> list[str] | None:
        return list(switches.CLASSES)

    def trial_window(self, recording: Recording) -> tuple[float, float]:
        return 0.0, float(self.window)

    def _as_in(self, trials: Trials) -> dict[str, Any]:
        return {"resample": trials.sfreq}

    def plan(self, source: Source, recording: Recording) -> pd.DataFrame:
        if isinstance(recording.signals, mne.BaseEpochs):
            raise InputError(
                "meg_switch needs continuous recordings to find switches in. For epochs that "
                "are already cut, use data=recordings."
            )
        events = labels.tidy_events(recording.events)
        reports = labels.without_duplicates(labels.plan_events(events, self.class_events() or {}))
        reports = reports[reports["reason"] == ""]
        presses, in_a_block = [reports.iloc[:0]], np.zeros(len(reports), dtype=bool)
        for number, (start, stop, columns) in enumerate(self._blocks(events, recording), 1):
            inside = reports["onset"].between(start, stop).to_numpy() & ~in_a_block
            in_a_block |= inside
            block = reports[inside]
            if self.presses is None:
                block = block[switches.find_switches(block["label"])]
            block = block.assign(
                block=number, reason=switches.press_faults(block["onset"], start, stop, self.margin)
            )
            presses.append(block.astype(dict.fromkeys(columns, object)).fillna(columns))
        if outside := np.count_nonzero(~in_a_block):
            recording.notes.append(f"{outside} reports lie outside every block and were ignored.")
        found = pd.concat([part for part in presses if len(part)] or presses).infer_objects()
        return switches.press_windows(found, self.window, as_list(self.shifts))

    def _blocks(
        self, events: pd.DataFrame, recording: Recording
    ) -> list[tuple[float, float, dict[str, Any]]]:
        """Return each block's start, stop and columns. Without markers, a recording is one."""
        end = recording.signals.n_times / recording.signals.info["sfreq"]
        marks = events[named(events["event"], as_list(self.block))]
        if marks.empty:
            if self.block is not None:
                recording.notes.append("No data.block event, so the recording is one block.")
            marks = pd.DataFrame({"onset": [0.0], "duration": [0.0], "event": [""]})
        ends = events["onset"][named(events["event"], as_list(self.block_end))].to_numpy()
        blocks = []
        for mark, limit in zip(marks.to_dict("records"), [*marks["onset"][1:], end], strict=True):
            start, duration = mark.pop("onset"), self.block_duration or mark["duration"]
            # A trigger pulse has a duration too, which is not its block's.
            stop = min(limit, start + duration) if duration >= 2 * self.margin else limit
            columns = pd.Series(mark).drop(["event", "duration"]).dropna().to_dict()
            blocks.append((start, min([stop, *ends[ends > start]]), columns))
        return blocks


@dataclass(frozen=True, kw_only=True)
class Alertness(NeckerEEG):
    """The second before a stimulus, its perception, and the second after (Maksimenko et al. 2017).

    Trials run from -1.5 to 3 s, which holds the three segments of all but the slowest answers.

    Parameters
    ----------
    distraction
        The event whose span marks trials as distracted.
    unanswered
        Trials without an answer are kept.
    tmin, tmax
        Seconds from the stimulus.
    channels
        The paper's five.
    ocular
        No correction.
    """

    distraction: Names | None = "distraction"
    unanswered: str = "keep"
    tmin: float | None = -1.5
    tmax: float | None = 3.0
    channels: str | Sequence[str] | None = ("O1", "O2", "P3", "P4", "Pz")
    ocular: str | None = None

    kind = "alertness"
    default_conditions = ("ambiguity",)
    needs_labels = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("data.distraction", self.distraction)

    def plan(self, source: Source, recording: Recording) -> pd.DataFrame:
        plan, events = super().plan(source, recording), recording.events
        spans = events[named(events["event"], as_list(self.distraction))]
        if len(spans) and "distraction" not in plan:
            since = plan["onset"].to_numpy()[:, None] - spans["onset"].to_numpy()
            plan["distraction"] = ((since >= 0) & (since < spans["duration"].to_numpy())).any(1)
        return plan if "reaction_time" in plan else plan.assign(reaction_time=np.nan)
