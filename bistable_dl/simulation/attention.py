"""Maksimenko et al. 2017: alert and inattentive perception of Necker cubes, in EEG."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bistable_dl.io.recording import Source
from bistable_dl.simulation.design import MARGIN, Design, SimulatedSource, event_rows
from bistable_dl.simulation.head import EEGHead, Head
from bistable_dl.simulation.necker import add_visual_response, percepts, reaction_times
from bistable_dl.simulation.scene import Scene, mirrored
from bistable_dl.simulation.sensors import eeg_cap
from bistable_dl.simulation.stimuli import TIMINGS, presentation_schedule

_LOW_AMBIGUITY, _HIGH_AMBIGUITY = (0.15, 0.85), (0.4, 0.5, 0.6)
_BETA = (*mirrored(((-20, -50, 56), (-0.3, -0.9, 0.3))), ((0, -32, 86), (0, -0.6, 0.8)))


def alertness(effect: float = 1.0, seed: int = 0, **sizes: Any) -> list[Source]:
    """List the recordings of a simulated alertness study: 19 EEG and 2 EOG channels.

    In a trial of ``true_type`` 1, posterior alpha gives way to beta from the cube to the key
    press. Motivation and ambiguity make that type more likely, and distraction less. ``effect``
    scales both the change in the signal and those odds.

    Parameters
    ----------
    effect
        The size of the class difference; 0 for none.
    seed
        Chooses the subjects and their noise.
    **sizes
        The keys of ``data.simulation``: ``subjects``, ``sfreq``, ``baseline_seconds``,
        ``distraction_seconds`` and ``recovery_seconds``. ``docs/simulation.md`` explains them.

    Returns
    -------
    list of Source
        One for each recording. Signals are computed when they are read.
    """
    return AlertnessDesign.sources(effect, seed, sizes)


@dataclass(frozen=True, kw_only=True)
class AlertnessDesign(Design):
    """Cubes through a baseline, a distraction and a recovery. Odd subjects are motivated."""

    name = "alertness"
    subjects: int = 20
    sfreq: float = 250.0
    baseline_seconds: float = 240.0
    distraction_seconds: float = 120.0
    recovery_seconds: float = 120.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check("baseline_seconds", at_least=10)
        self.check("distraction_seconds", at_least=0)
        self.check("recovery_seconds", at_least=0)

    def sittings(self) -> Sequence[tuple[str, str]]:
        return [("", "")]

    def head(self) -> Head:
        return EEGHead(eeg_cap(self.sfreq))

    def events(self, source: SimulatedSource) -> pd.DataFrame:
        start = MARGIN + self.baseline_seconds
        stop = start + self.distraction_seconds
        end, timing = stop + self.recovery_seconds, TIMINGS["alertness"]
        most = int(end / (timing.cube[0] + timing.pause[0])) + 1
        levels = 3 * _LOW_AMBIGUITY + 2 * _HIGH_AMBIGUITY
        cubes = presentation_schedule("alertness", most, levels, source.draws("schedule"))
        cubes = cubes[cubes["onset"] + MARGIN < end]
        onsets, contrast = cubes["onset"].to_numpy() + MARGIN, cubes["contrast"].to_numpy()
        ambiguous = np.isin(contrast, _HIGH_AMBIGUITY)
        distracted = (onsets >= start) & (onsets < stop)
        motivated = int(source.subject) % 2 == 1
        odds = 1.2 * (motivated - 0.5) + 1.0 * (ambiguous - 0.5) - 3.0 * distracted
        odds = self.effect * odds + source.traits("alertness").normal(0.9, 0.25)
        alert = source.draws("types").random(len(onsets)) < expit(odds)
        shown = event_rows(
            onsets,
            "stimulus",
            cubes["duration"].to_numpy(),
            contrast=contrast,
            ambiguity=np.where(ambiguous, "high", "low"),
            true_type=np.where(alert, 1, 2),
            distraction=distracted,
        )
        presses = onsets + reaction_times(source, len(onsets))
        tables = [shown, event_rows(presses, percepts(source.draws("percepts"), contrast))]
        if self.distraction_seconds:
            tables.append(event_rows(start, "distraction", self.distraction_seconds))
        return pd.concat(tables).assign(cohort="motivated" if motivated else "unmotivated")

    def activate(self, scene: Scene, events: pd.DataFrame) -> None:
        clock, rng = scene.clock, scene.draws("beta")
        cubes = events[events["event"] == "stimulus"]
        onsets = cubes["onset"].to_numpy()
        presses = events["onset"][events["event"].isin(["left", "right"])].to_numpy()
        size = self.effect * (cubes["true_type"] == 1) * rng.lognormal(0, 0.15, len(onsets))
        engaged = clock.plateaus(onsets, presses + 0.2, 0.15, size.to_numpy())
        scene.add_rest(alpha_gain=1.3 * np.exp(-1.4 * engaged))
        add_visual_response(scene, onsets)
        frequency = scene.traits("beta frequency").uniform(23.5, 26.5)
        moment = scene.strength("beta", 0.15) * (6 + 22 * engaged)
        for pattern in scene.place("beta", _BETA):
            scene.add(pattern, moment * clock.rhythm(rng, frequency, 1.5))
