"""Sen et al. 2019: MEG around spontaneous switches of a bistable percept."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import added
from bistable_dl.errors import InputError
from bistable_dl.io.recording import Source
from bistable_dl.simulation.design import MARGIN, Design, SimulatedSource, event_rows
from bistable_dl.simulation.head import BRAIN_RADIUS, CENTRE, Head, MEGHead
from bistable_dl.simulation.scene import Dipole, Scene, mirrored
from bistable_dl.simulation.sensors import yokogawa
from bistable_dl.simulation.waves import renewal_times

# Table 1's totals: switches in 33 blocks of 60 s.
_SWITCHES = {
    ("necker", "continuous"): 368,
    ("motion", "continuous"): 85,
    ("sfm", "continuous"): 171,
    ("necker", "blanked"): 228,
    ("motion", "blanked"): 54,
    ("sfm", "blanked"): 80,
}
# Parietal, occipital and cerebellar sources (fig. 9), with their shares of the amplitude.
_NETWORK = (
    *mirrored(((-30, -28, 92), (0.7, 0.2, 0.7))),
    *mirrored(((-24, -52, 50), (0.3, -0.1, 1))),
    *mirrored(((-28, -34, 8), (1, -0.6, 0))),
)
_SHARES = (1.0, 1.0, 0.8, 0.8, 0.6, 0.6)
_MOTOR: Dipole = ((-38, 10, 98), (0.3, 1, 0.2))
_PAUSE = 2.0


def meg_switch(effect: float = 1.0, seed: int = 0, **sizes: Any) -> list[Source]:
    """List the recordings of a simulated perceptual switch study: 160 axial gradiometers.

    For about 1.2 s before each reported switch, alpha, beta and gamma activity weakens in
    parietal, occipital and cerebellar sources, by an amount that ``effect`` scales.

    Parameters
    ----------
    effect
        The size of the class difference; 0 for none.
    seed
        Chooses the subjects and their noise.
    **sizes
        The keys of ``data.simulation``: ``subjects``, ``sfreq``, ``runs``, ``block_seconds``,
        ``source`` and ``press``. ``docs/simulation.md`` explains them.

    Returns
    -------
    list of Source
        One for each recording. Signals are computed when they are read.
    """
    return SwitchDesign.sources(effect, seed, sizes)


@dataclass(frozen=True, kw_only=True)
class SwitchDesign(Design):
    """Each run has one block of each of the six conditions, in random order.

    ``source`` (x, y, z in metres, head frame) puts the whole effect in one dipole, at exactly
    that place in every subject. ``press`` is the size of the finger's motor field, which otherwise
    follows ``effect``: with ``effect=0, press=1`` the button press is all that the classes have.
    """

    name = "meg_switch"
    subjects: int = 11
    sfreq: float = 1000.0
    runs: int = 1
    block_seconds: float = 60.0
    source: Sequence[float] | None = None
    press: float | None = added(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check("runs", at_least=1, integer=True)
        self.check("block_seconds", at_least=5)
        self.check("press", at_least=0, at_most=100, optional=True)
        place = self.source
        if place is not None and not (
            isinstance(place, Sequence | np.ndarray)
            and len(place) == 3
            and all(isinstance(value, Real) for value in place)
            and 0.01 < np.linalg.norm(np.subtract(place, CENTRE)) < BRAIN_RADIUS
        ):
            raise InputError(
                f"data.simulation.source={place!r} must be [x, y, z] in metres in the head frame, "
                f"between 0.01 and {BRAIN_RADIUS} from the head's centre at {CENTRE.tolist()}."
            )

    def sittings(self) -> Sequence[tuple[str, str]]:
        return [("", f"{run:02d}") for run in range(1, self.runs + 1)]

    def head(self) -> Head:
        return MEGHead(yokogawa(self.sfreq))

    def events(self, source: SimulatedSource) -> pd.DataFrame:
        rng, conditions = source.draws("reports"), list(_SWITCHES)
        pace = source.traits("switch rate").lognormal(0, 0.25)
        tables = []
        for position, index in enumerate(rng.permutation(len(conditions))):
            start = MARGIN + position * (self.block_seconds + _PAUSE)
            first = rng.uniform(0.6, 1.2)
            # Counted from a fresh percept, a gamma process of shape 3 lags its rate by 1/3 event.
            dominance = 60 / (pace * _SWITCHES[conditions[index]] / 33 + 1 / 3)
            later = renewal_times(rng, self.block_seconds - first, dominance, shape=3)
            reports = start + first + np.r_[0, later]
            sides = np.resize(rng.permutation(["left", "right"]), len(reports))
            stimulus, presentation = conditions[index]
            block = [event_rows(start, "block", self.block_seconds), event_rows(reports, sides)]
            tables.append(pd.concat(block).assign(stimulus=stimulus, presentation=presentation))
        return pd.concat(tables)

    def activate(self, scene: Scene, events: pd.DataFrame) -> None:
        # The classes are the two sides of a press, so anything locked to presses, the finger's
        # movement included, is a class difference and vanishes with the effect unless asked for.
        clock, rng = scene.clock, scene.draws("switches")
        reported = events["event"] != "block"
        presses = events["onset"][reported & reported.shift(fill_value=False)].to_numpy()
        n, size = len(presses), self.effect * scene.strength("switch", 0.2)
        starts = presses - rng.uniform(1.1, 1.5, n)
        change = clock.plateaus(starts, presses + 0.05, 0.25, -rng.normal(0.35, 0.2, n))
        change += clock.plateaus(presses, presses + 1.6, 0.4, rng.normal(0.1, 0.1, n))
        gain = np.exp(np.clip(size * change, None, 3))
        scene.add_rest()
        if self.source is None:
            patterns = scene.place("switch", _NETWORK) * np.array(_SHARES)[:, None]
        else:
            patterns = 2 * scene.place("switch", [_tangential(self.source)], scatter=0)
        if self.source is None or self.press is not None:
            field = 15 * (self.effect if self.press is None else self.press)
            scene.add(scene.place("motor", [_MOTOR])[0], clock.bumps(presses + 0.03, 0.05, field))
        rng = scene.draws("network")
        bands = [(scene.alpha_frequency, 1.0, 10), (20, 3.5, 10), (39, 4.5, 7), (64, 6.5, 4)]
        for pattern in patterns:
            waves = [moment * clock.rhythm(rng, centre, width) for centre, width, moment in bands]
            scene.add(pattern, gain * np.sum(waves, axis=0))


def _tangential(position: Sequence[float]) -> Dipole:
    """Return a dipole that lies along the scalp, since MEG cannot see a radial one."""
    radial = np.subtract(position, CENTRE)
    direction = np.cross(radial, np.eye(3)[np.abs(radial).argmin()])
    return [1000 * value for value in position], direction.tolist()
