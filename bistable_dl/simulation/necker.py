"""Hramov et al. 2017: EEG while a Necker cube is seen as left- or right-oriented."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.hashing import added
from bistable_dl.errors import InputError, check_choice
from bistable_dl.io.recording import Source
from bistable_dl.simulation.design import MARGIN, Design, SimulatedSource, event_rows
from bistable_dl.simulation.head import EEGHead, Head
from bistable_dl.simulation.scene import Dipole, Scene, mirrored
from bistable_dl.simulation.sensors import eeg_cap
from bistable_dl.simulation.stimuli import presentation_schedule
from bistable_dl.simulation.waves import Wave

_VISUAL = mirrored(((-24, -54, 42), (-0.3, -0.9, 0.2)))
_PERCEPT = mirrored(((-22, -58, 38), (-0.6, -1.0, 0.42)))
_PARIETAL: Dipole = ((0, -20, 88), (0, -0.4, 0.9))
_FRONTAL: Dipole = ((0, 60, 100), (0, 0.15, 1))
_MOTOR = mirrored(((-38, 12, 96), (-0.4, 0.6, 0.7)))
_UNANSWERED = 0.03


def necker_eeg(effect: float = 1.0, seed: int = 0, **sizes: Any) -> list[Source]:
    """List the recordings of a simulated Necker cube study: 19 EEG and 2 EOG channels.

    A left percept adds an occipital positivity at 0.2-0.4 s, and an occipital and mid-frontal
    negativity at 0.6-0.8 s, both times ``effect``.

    Parameters
    ----------
    effect
        The size of the class difference; 0 for none.
    seed
        Chooses the subjects and their noise.
    **sizes
        The keys of ``data.simulation``: ``subjects``, ``sfreq``, ``key_trials``, ``voice_trials``,
        ``centred``, and the confounds ``eye_movement``, ``before_event``, ``trial_order``,
        ``duplicates`` and ``hand``. ``docs/simulation.md`` explains them.

    Returns
    -------
    list of Source
        One for each recording. Signals are computed when they are read.
    """
    return NeckerDesign.sources(effect, seed, sizes)


@dataclass(frozen=True, kw_only=True)
class NeckerDesign(Design):
    """Each subject answers by key in one session and by voice in another.

    With ``centred``, left trials get half the effect and right trials its opposite, so that the
    classes differ as much but have the same power.

    The other fields plant confounds, whatever ``effect`` is. ``eye_movement``: degrees that
    the gaze moves towards the answer's side. ``before_event``: size of a class difference in the
    second before the cube. ``trial_order``: 1 puts all left answers first. ``duplicates``: how
    many of the last subjects are copies of the first ones. ``hand``: size of a motor wave, at each
    key press, on the side opposite the answer.
    """

    name = "necker_eeg"
    subjects: int = 12
    sfreq: float = 250.0
    key_trials: int = 66
    voice_trials: int = 33
    eye_movement: float = 0.0
    before_event: float = 0.0
    trial_order: float = 0.0
    duplicates: int = 0
    hand: float = added(0.0)
    centred: bool = added(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check("key_trials", at_least=0, integer=True)
        self.check("voice_trials", at_least=0, integer=True)
        self.check("eye_movement", at_least=0)
        self.check("before_event", at_least=0)
        self.check("trial_order", at_least=0, at_most=1)
        self.check("duplicates", at_least=0, below=self.subjects, integer=True)
        self.check("hand", at_least=0)
        check_choice("data.simulation.centred", self.centred, (True, False))
        if not self.sittings():
            raise InputError("data.simulation.key_trials and voice_trials are both 0; raise one.")

    def person(self, subject: str) -> int:
        return (int(subject) - 1) % (self.subjects - self.duplicates) + 1

    def sittings(self) -> Sequence[tuple[str, str]]:
        return [(session, "") for session in ("key", "voice") if self._count(session)]

    def _count(self, session: str) -> int:
        return self.key_trials if session == "key" else self.voice_trials

    def head(self) -> Head:
        return EEGHead(eeg_cap(self.sfreq))

    def events(self, source: SimulatedSource) -> pd.DataFrame:
        n = self._count(source.session)
        cubes = presentation_schedule(source.session, n, seed=source.draws("schedule"))
        cubes["onset"] += MARGIN
        rng = source.draws("timing")
        delay = reaction_times(source, n)
        if source.session == "voice":
            delay = cubes["question"] + MARGIN - cubes["onset"] + rng.uniform(0.4, 1.0, n)
        answered = np.sort(rng.permutation(n)[round(_UNANSWERED * n) :])
        contrast = cubes["contrast"].to_numpy()
        labels = percepts(source.draws("percepts"), contrast[answered], self.trial_order)
        shown = event_rows(cubes["onset"], "stimulus", cubes["duration"], contrast=contrast)
        return pd.concat([shown, event_rows((cubes["onset"] + delay)[answered], labels)])

    def activate(self, scene: Scene, events: pd.DataFrame) -> None:
        clock = scene.clock
        shown = (events["event"] == "stimulus").to_numpy()
        onsets = events["onset"].to_numpy()[shown]
        answers = events["event"].shift(-1).to_numpy()[shown]
        left, right = (answers == "left").astype(float), (answers == "right").astype(float)
        scene.add_rest(alpha_gain=1 - clock.plateaus(onsets, onsets + 1.3, 0.2, 0.7))
        add_visual_response(scene, onsets)
        # Whichever key is pressed, both motor cortices answer alike: hands must not tell classes.
        delays = events["onset"].diff().to_numpy()[~shown]
        presses = events["onset"].to_numpy()[~shown][delays < 2]
        motor = scene.place("motor", _MOTOR)
        scene.add(motor.sum(axis=0), clock.bumps(presses, 0.08, -15))
        if self.hand:
            side = np.where(events["event"].to_numpy()[~shown][delays < 2] == "right", 1, -1)
            scene.add(motor[0] - motor[1], clock.bumps(presses, 0.05, -60 * self.hand * side))

        rng = scene.draws("percept")
        share = (left - right) / 2 if self.centred else left
        size = share * scene.strength("percept", 0.2) * rng.lognormal(0, 0.25, len(onsets))
        locked = onsets + scene.traits("percept latency").normal(0, 0.015)
        locked = locked + rng.normal(0, 0.02, len(onsets))
        early = clock.peaks(locked + 0.3, 0.075, self.effect * size)
        late = clock.peaks(locked + 0.7, 0.075, -self.effect * size)
        *occipital, frontal = scene.place("percept", [*_PERCEPT, _FRONTAL])
        scene.add(np.sum(occipital, axis=0), 50 * early + 45 * late)
        scene.add(frontal, 25 * late)

        expectation = clock.plateaus(onsets - 0.8, onsets - 0.3, 0.2, self.before_event * left)
        scene.add(np.sum(occipital, axis=0), 90 * expectation)
        glance = clock.plateaus(onsets + 0.2, onsets + 0.7, 0.04, right - left)
        scene.add(scene.head.artefacts()["gaze"], self.eye_movement * glance)


def reaction_times(source: SimulatedSource, count: int) -> Wave:
    """Return delays of key presses in seconds. They know neither the cube nor the answer."""
    typical = source.traits("reaction time").uniform(0.85, 1.05)
    return np.clip(typical * source.draws("reaction time").lognormal(0, 0.15, count), 0.55, 1.6)


def percepts(rng: np.random.Generator, contrasts: Wave, order: float = 0.0) -> NDArray[np.str_]:
    """Return ``left`` for the half of the cubes whose contrast, seen through noise, is lowest.

    With equal halves, knowing the subject or the session says nothing about the answer.
    """
    evidence = contrasts + rng.normal(0, 0.15, len(contrasts))
    evidence = (1 - order) * evidence + order * np.linspace(0, 1, len(contrasts))
    half = (len(contrasts) + rng.integers(2)) // 2
    return np.where(evidence.argsort().argsort() < half, "left", "right")


def add_visual_response(scene: Scene, onsets: Wave) -> None:
    """Add the P1, N1 and P3 waves that every cube evokes."""
    *occipital, parietal = scene.place("visual", [*_VISUAL, _PARIETAL])
    size = scene.strength("visual") * scene.draws("visual").lognormal(0, 0.3, len(onsets))
    onsets = onsets + scene.traits("visual latency").normal(0, 0.008)
    p1, n1, p3 = (
        scene.clock.bumps(onsets + latency, width, size)
        for latency, width in [(0.1, 0.018), (0.17, 0.025), (0.4, 0.08)]
    )
    scene.add(np.sum(occipital, axis=0), 12 * p1 - 16 * n1)
    scene.add(parietal, 35 * p3)
