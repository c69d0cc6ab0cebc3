"""The sources active in one recording, and the resting brain that every study shares."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bistable_dl.simulation.head import BRAIN_RADIUS, CENTRE, Array, EEGHead, Head, cortex, unit
from bistable_dl.simulation.waves import Clock, Wave, renewal_times

Dipole = tuple[Sequence[float], Sequence[float]]
"""A position in the head frame, in millimetres, and a direction."""

Streams = Callable[[str], np.random.Generator]
"""Gives the random generator of a name. Names keep draws apart, so adding one moves no other."""

_BACKGROUND_DIPOLES = 150
_BACKGROUND_RANK = 40
# These electrodes also pick up the skin and muscles of the face.
_FACIAL = ("Fp1", "Fp2", "F7", "F8")
_ALPHA: tuple[Dipole, ...] = (
    ((-22, -52, 52), (-0.3, -0.8, 0.5)),
    ((22, -52, 52), (0.3, -0.8, 0.5)),
    ((-26, -36, 84), (-0.2, -0.9, 0.4)),
    ((26, -36, 84), (0.2, -0.9, 0.4)),
)


def mirrored(dipole: Dipole) -> tuple[Dipole, Dipole]:
    """Return a dipole of the left hemisphere, and its twin on the right."""
    (x, y, z), (u, v, w) = dipole
    return dipole, ((-x, y, z), (-u, v, w))


class Scene:
    """A sum of sources, each a fixed pattern over the channels times a time course.

    ``traits`` draws what is the same in all of a subject's recordings; ``draws`` the rest.
    """

    def __init__(self, head: Head, clock: Clock, traits: Streams, draws: Streams) -> None:
        self.head, self.clock, self.traits, self.draws = head, clock, traits, draws
        self.patterns: list[Array] = []
        self.waves: list[Wave] = []
        self.alpha_frequency = traits("alpha frequency").uniform(9.2, 10.8)

    def add(self, pattern: Array, wave: Wave) -> None:
        self.patterns.append(pattern)
        self.waves.append(wave.astype(np.float32, copy=False))

    def strength(self, name: str, spread: float = 0.25) -> float:
        """Return this subject's factor on an amplitude: log-normal around one."""
        return float(self.traits(f"{name} strength").lognormal(0, spread))

    def place(self, name: str, dipoles: Sequence[Dipole], scatter: float = 4.0) -> Array:
        """Return ``(dipoles, channels)`` patterns per nAm, in this subject's anatomy.

        Each dipole moves by ``scatter`` millimetres along every axis, and turns a little.
        """
        rng = self.traits(f"{name} anatomy")
        positions, directions = np.array(dipoles, dtype=float).transpose(1, 0, 2)
        offsets = (positions + rng.normal(0, scatter, positions.shape)) / 1000 - CENTRE
        depth = np.minimum(np.linalg.norm(offsets, axis=1, keepdims=True), BRAIN_RADIUS)
        directions = unit(directions) + rng.normal(0, 0.03 * scatter, directions.shape)
        return self.head.dipoles(CENTRE + unit(offsets) * depth, directions).T

    def add_rest(self, alpha_gain: ArrayLike = 1.0) -> None:
        """Add 1/f activity, posterior alpha times ``alpha_gain``, mains hum and artefacts."""
        self._add_background()
        rng = self.draws("alpha")
        moment = 30 * self.strength("alpha") * np.asarray(alpha_gain)
        for pattern in self.place("alpha", _ALPHA):
            self.add(pattern, moment * self.clock.rhythm(rng, self.alpha_frequency, 0.6))
        rng = self.draws("mains")
        pickup = self.head.noise * rng.normal(1, 0.5, len(self.head.noise))
        self.add(pickup, self.clock.tone(50, rng.uniform(0, 2 * np.pi)))
        self._add_artefacts()

    def _add_background(self) -> None:
        rng = self.traits("background")
        positions = rng.choice(cortex(), _BACKGROUND_DIPOLES, replace=False)
        gain = self.head.dipoles(positions, rng.standard_normal(positions.shape))
        gain *= (8 if isinstance(self.head, EEGHead) else 6) * self.strength("background", 0.15)
        # Independent dipoles sum to the same Gaussian field as their few principal components.
        axes, sizes, _ = np.linalg.svd(gain / self.head.noise[:, None], full_matrices=False)
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(sizes))])
        patterns = ((axes * sizes).T * self.head.noise)[:_BACKGROUND_RANK]
        self.patterns.extend(patterns)
        self.waves.extend(self.clock.pink(self.draws("background"), len(patterns)))

    def _add_artefacts(self) -> None:
        clock, patterns = self.clock, self.head.artefacts()
        end = clock.n_times / clock.sfreq
        rng = self.draws("blinks")
        blinks = renewal_times(rng, end, 6 * self.strength("blink interval"), shape=2)
        self.add(patterns["blink"], clock.bumps(blinks, 0.06, rng.lognormal(0, 0.2, len(blinks))))
        if "gaze" in patterns:
            self.add(patterns["gaze"], 0.5 * clock.pink(self.draws("gaze"), 1)[0])
            for name in _FACIAL:
                at_electrode = np.equal(self.head.info["ch_names"], name).astype(float)
                self.add(4e-6 * at_electrode, clock.pink(self.draws(f"skin {name}"), 1)[0])
        if "heart" in patterns:
            interval = 0.9 * self.strength("heart interval", 0.1)
            beats = renewal_times(self.draws("heart"), end, interval, shape=400)
            qrs = clock.bumps(beats, 0.012) - 0.25 * clock.bumps(beats + 0.03, 0.012)
            self.add(patterns["heart"], qrs + 0.25 * clock.bumps(beats + 0.27, 0.045))
