"""An MNE ``Raw`` that computes only the channels and times that are asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from bistable_dl.simulation.scene import Scene

_BLOCK = 2**14
# Sensor noise is most of the work, and looking up 16 random bits is far quicker than a full draw.
_GAUSSIAN = ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


class _Signal:
    """A scene's sources plus sensor noise. A sample is the same however it is reached."""

    def __init__(self, build: Callable[[], Scene]) -> None:
        self._build = build

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @cached_property
    def _parts(self) -> tuple[Scene, NDArray[np.float64], int]:
        scene = self._build()
        return scene, np.array(scene.patterns).T, int(scene.draws("sensors").integers(2**63))

    def block(self, channels: NDArray[np.intp], index: int) -> NDArray[np.float32]:
        scene, patterns, seed = self._parts
        span = slice(index * _BLOCK, (index + 1) * _BLOCK)
        waves = np.array([wave[span] for wave in scene.waves], dtype=np.float64)
        # Rounded to what files store, which also hides the last-bit differences between BLASes.
        signal = (patterns[channels] @ waves).astype(np.float32)
        for row, channel in zip(signal, channels, strict=True):
            bits = np.random.SFC64([seed, channel, index]).random_raw(_BLOCK // 4).view(np.uint16)
            row += _GAUSSIAN.take(bits[: len(row)]) * float(scene.head.noise[channel])
        return signal


class SimulatedRaw(mne.io.BaseRaw):
    """A simulated recording. Like a file, it costs next to nothing until its signal is read."""

    def __init__(self, info: mne.Info, n_times: int, build: Callable[[], Scene]) -> None:
        super().__init__(
            info,
            last_samps=[n_times - 1],
            raw_extras=[{"signal": _Signal(build)}],
            orig_format="single",
            verbose="error",
        )

    def _read_segment_file(
        self, data: Any, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        extras = self._raw_extras[fi]
        channels = np.arange(extras["orig_nchan"])[idx]
        for index in range(start // _BLOCK, (stop - 1) // _BLOCK + 1):
            origin = index * _BLOCK
            first, last = max(start, origin), min(stop, origin + _BLOCK)
            block = extras["signal"].block(channels, index)[:, first - origin : last - origin]
            data[:, first - start : last - start] = block if mult is None else mult @ block
