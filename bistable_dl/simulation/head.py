"""What each channel sees of a source: MNE's sphere model, fitted to the fsaverage head.

Positions are in MNE's head frame (x right, y forward, z up), in metres. A pattern has one
value per channel, in that channel's unit.
"""

from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from numpy.typing import ArrayLike, NDArray

from bistable_dl.simulation.sensors import MONTAGE

Array = NDArray[np.float64]

CENTRE = np.array([0.0, 0.01, 0.047])
SCALP_RADIUS = 0.097
BRAIN_RADIUS = 0.085
_EYES = np.array([[-0.032, 0.085, 0.0], [0.032, 0.085, 0.0]])
_HEART = np.array([-0.03, 0.05, -0.3])
# Above and below the right eye, then beside the right and the left one.
_EOG_SITES = [[0.033, 0.108, 0.022], [0.033, 0.105, -0.022], [0.062, 0.088, 0], [-0.062, 0.088, 0]]
_SENSOR_NOISE = {"eeg": 1e-6, "eog": 3e-6, "ecg": 1e-5, "mag": 8e-14, "grad": 8e-12}


def unit(vectors: ArrayLike) -> Array:
    """Scale each row to length one."""
    rows = np.asarray(vectors, dtype=float)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


@cache
def cortex() -> Array:
    """Return points at the depth of the cortex: fsaverage's inner skull, shrunk by a fifth."""
    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    skull = mne.read_bem_surfaces(folder / "fsaverage-inner_skull-bem.fif", verbose="error")[0]
    to_head = invert_transform(mne.read_trans(folder / "fsaverage-trans.fif", verbose="error"))
    return CENTRE + 0.8 * (apply_trans(to_head, skull["rr"]) - CENTRE)


@cache
def _sphere(layered: bool) -> Any:
    return mne.make_sphere_model(CENTRE, SCALP_RADIUS if layered else None, verbose="error")


def _lead_field(info: mne.Info, positions: Array, layered: bool) -> Array:
    """Return ``(sensors, sources, 3)``, per nAm."""
    points = {"rr": positions, "nn": np.tile([0.0, 0.0, 1.0], (len(positions), 1))}
    space = mne.setup_volume_source_space(pos=points, verbose="error")
    forward = mne.make_forward_solution(info, None, space, _sphere(layered), verbose="error")
    return 1e-9 * forward["sol"]["data"].astype(float).reshape(-1, len(positions), 3)


class Head(ABC):
    """A sensor array on the template head."""

    def __init__(self, info: mne.Info) -> None:
        self.info = info
        self.types = np.array(info.get_channel_types())
        self.noise = np.array([_SENSOR_NOISE[kind] for kind in self.types])

    def dipoles(self, positions: ArrayLike, directions: ArrayLike) -> Array:
        """Return ``(channels, dipoles)``: the patterns of 1 nAm at each place in the brain."""
        return np.einsum("csk,sk->cs", self._gain(np.asarray(positions)), unit(directions))

    @abstractmethod
    def _gain(self, positions: Array) -> Array:
        """Return ``(channels, sources, 3)``."""

    @abstractmethod
    def artefacts(self) -> dict[str, Array]:
        """Return the patterns of a ``blink``, and of a rightward ``gaze`` or the ``heart``."""


class EEGHead(Head):
    """Electrodes referred to the mean of both ears, and two bipolar EOG channels."""

    def __init__(self, info: mne.Info) -> None:
        super().__init__(info)
        ears = mne.create_info(["T9", "T10"], 1.0, "eeg").set_montage(MONTAGE, verbose="error")
        scalp = [channel["loc"][:3] for channel in info["chs"][:-2] + ears["chs"]]
        self._sites = np.array([*scalp, *_EOG_SITES])
        n = len(scalp) - 2
        self._derivation = np.eye(n + 2, n + 6)
        self._derivation[:n, n : n + 2] = -0.5
        self._derivation[n:, n:] = [[0, 0, 1, -1, 0, 0], [0, 0, 0, 0, 1, -1]]

    def _gain(self, positions: Array) -> Array:
        sites = {f"E{index}": site for index, site in enumerate(self._sites)}
        montage = mne.channels.make_dig_montage(sites, coord_frame="head")
        info = mne.create_info(list(sites), 1.0, "eeg").set_montage(montage, verbose="error")
        return np.tensordot(self._derivation, _lead_field(info, positions, layered=True), 1)

    def artefacts(self) -> dict[str, Array]:
        return {
            "blink": self._eyes([0, 0.3, 1], channel=-2, volts=250e-6),
            "gaze": self._eyes([1, 0, 0], channel=-1, volts=16e-6),  # one degree
        }

    def _eyes(self, direction: list[float], channel: int, volts: float) -> Array:
        # The eyes lie outside the sphere's brain, so they are dipoles in a uniform conductor.
        offsets = self._sites[:, None] - _EYES
        potential = (offsets @ direction / np.linalg.norm(offsets, axis=-1) ** 3).sum(axis=1)
        pattern = self._derivation @ potential
        return pattern * volts / pattern[channel]


class MEGHead(Head):
    """MEG sensors, followed by an EOG and an ECG channel."""

    def _gain(self, positions: Array) -> Array:
        gain = _lead_field(self.info, positions, layered=False)
        return np.pad(gain, [(0, 2), (0, 0), (0, 0)])

    def artefacts(self) -> dict[str, Array]:
        blink = sum(self._far_dipole(eye, [0, 0.3, 1]) for eye in _EYES)
        heart = self._far_dipole(_HEART, [-0.7, 0.2, -0.7])
        tesla = self.types[:-2] == "mag"
        return {
            "blink": np.r_[2e-12 * blink / np.abs(np.asarray(blink)[tesla]).max(), 250e-6, 0],
            "heart": np.r_[1e-12 * heart / np.abs(heart[tesla]).max(), 0, 1e-3],
        }

    def _far_dipole(self, position: Array, direction: list[float]) -> Array:
        """Return a current's pattern by Biot-Savart, up to a factor, for sources off the sphere."""
        channels = self.info["chs"][:-2]
        places = np.array([channel["loc"] for channel in channels])
        coils = np.array([channel["coil_type"] for channel in channels])
        centre, across, normal = places[:, :3], places[:, 3:6], places[:, 9:]
        source = apply_trans(invert_transform(self.info["dev_head_t"]), position)

        def flux(points: Array) -> Array:
            field = np.cross(direction, points - source)
            return (field * normal).sum(axis=1) / np.linalg.norm(points - source, axis=1) ** 3

        axial = flux(centre) - flux(centre + 0.05 * normal)
        planar = (flux(centre + 0.0084 * across) - flux(centre - 0.0084 * across)) / 0.0168
        kinds = [coils == FIFF.FIFFV_COIL_KIT_GRAD, self.types[:-2] == "grad"]
        return np.select(kinds, [axial, planar], flux(centre))
