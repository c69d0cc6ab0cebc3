"""Kurkin et al. 2018: MEG during imagined movements of either hand or leg."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl.io.recording import Source
from bistable_dl.simulation.design import MARGIN, Design, SimulatedSource, event_rows
from bistable_dl.simulation.head import Head, MEGHead
from bistable_dl.simulation.scene import Scene, mirrored
from bistable_dl.simulation.sensors import vectorview
from bistable_dl.simulation.waves import renewal_times

# Each limb's motor area lies in the opposite hemisphere.
_LIMBS = ("right_hand", "left_hand", "right_leg", "left_leg")
_MOTOR = (*mirrored(((-38, 10, 98), (0.3, 1, 0.2))), *mirrored(((-11, 0, 114), (1, 0.8, 0.2))))
_AUDITORY = mirrored(((-52, 12, 52), (0, 0.4, 1)))
_SECONDS = 4.0


def meg_imagery(effect: float = 1.0, seed: int = 0, **sizes: Any) -> list[Source]:
    """List the recordings of a simulated motor imagery study: 306 Vectorview channels.

    In the imagined limb's motor area, a slow motor field recurs about every 0.7 s and the mu
    and beta rhythms weaken, both times ``effect``.

    Parameters
    ----------
    effect
        The size of the class difference; 0 for none.
    seed
        Chooses the subjects and their noise.
    **sizes
        The keys of ``data.simulation``: ``subjects``, ``sfreq``, ``runs`` and ``repetitions``.
        ``docs/simulation.md`` explains them.

    Returns
    -------
    list of Source
        One for each recording. Signals are computed when they are read.
    """
    return ImageryDesign.sources(effect, seed, sizes)


@dataclass(frozen=True, kw_only=True)
class ImageryDesign(Design):
    """In each run, a beep every 6-8 s calls for one of four movements, ``repetitions`` of each."""

    name = "meg_imagery"
    subjects: int = 4
    sfreq: float = 1000.0
    runs: int = 4
    repetitions: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check("runs", at_least=1, integer=True)
        self.check("repetitions", at_least=1, integer=True)

    def sittings(self) -> Sequence[tuple[str, str]]:
        return [("", f"{run:02d}") for run in range(1, self.runs + 1)]

    def head(self) -> Head:
        return MEGHead(vectorview(self.sfreq))

    def events(self, source: SimulatedSource) -> pd.DataFrame:
        limbs = source.draws("limbs").permutation(np.repeat(_LIMBS, self.repetitions))
        gaps = source.draws("timing").uniform(6, 8, len(limbs) - 1)
        return event_rows(np.cumsum([MARGIN, *gaps]), limbs, _SECONDS)

    def activate(self, scene: Scene, events: pd.DataFrame) -> None:
        clock, onsets = scene.clock, events["onset"].to_numpy()
        scene.add_rest()
        beeps = np.r_[onsets, onsets + _SECONDS]
        scene.add(scene.place("beep", _AUDITORY).sum(axis=0), clock.bumps(beeps + 0.1, 0.025, 25))
        rng = scene.draws("imagery")
        vividness = self.effect * scene.strength("imagery") * rng.lognormal(0, 0.3, len(onsets))
        for limb, pattern in zip(_LIMBS, scene.place("motor", _MOTOR), strict=True):
            size = vividness * (events["event"] == limb).to_numpy()
            active = clock.plateaus(onsets + 0.2, onsets + _SECONDS + 0.2, 0.4, size)
            idling = 14 * clock.rhythm(rng, scene.alpha_frequency + 1, 0.8)
            idling += 8 * clock.rhythm(rng, 20, 2.5)
            # The movement is imagined over and over, and each stroke has its motor field.
            strokes = renewal_times(rng, onsets[-1] + _SECONDS, mean=0.7, shape=16)
            fields = 70 * clock.bumps(strokes, 0.06, rng.lognormal(0, 0.2, len(strokes)))
            scene.add(pattern, idling * np.exp(-0.3 * active) + fields * active)
