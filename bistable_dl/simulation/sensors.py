"""The papers' three sensor arrays, placed on the fsaverage head with files from MNE's wheel."""

from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF

TEN_TWENTY = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)
MONTAGE = "fsaverage_1005"


def eeg_cap(sfreq: float) -> mne.Info:
    """Return the 19 electrodes of the 10-20 system, with vertical and horizontal EOG."""
    types = ["eeg"] * len(TEN_TWENTY) + ["eog"] * 2
    info = mne.create_info([*TEN_TWENTY, "VEOG", "HEOG"], sfreq, types, verbose="error")
    return info.set_montage(MONTAGE, verbose="error")


def vectorview(sfreq: float) -> mne.Info:
    """Return 102 magnetometers and 204 planar gradiometers, raised 40 mm to clear the scalp."""
    names, types, coils, places = _vectorview_coils()
    info = _helmet(names, types, coils, places, sfreq)
    info["dev_head_t"]["trans"][2, 3] = 0.04
    return info


@cache
def _vectorview_coils() -> tuple[list[str], list[str], list[int], np.ndarray]:
    info = mne.channels.read_meg_canonical_info("neuromag", verbose="error")
    return (
        [name.replace(" ", "") for name in info["ch_names"]],
        info.get_channel_types(),
        [channel["coil_type"] for channel in info["chs"]],
        np.array([channel["loc"] for channel in info["chs"]]),
    )


def yokogawa(sfreq: float) -> mne.Info:
    """Return 160 axial gradiometers, spread evenly over a helmet that is open at the face.

    MNE does not ship this system's geometry, so only the count and the coils are Yokogawa's.
    """
    lattice = np.arange(260)  # Fibonacci's, over the whole sphere
    polar, azimuth = np.arccos(1 - (lattice + 0.5) / 130), lattice * np.pi * (3 - np.sqrt(5))
    face = 0.55 * np.clip(np.sin(azimuth), 0, 1) ** 2
    covered = np.sort(np.argsort(polar + face)[:160])
    polar, azimuth = polar[covered], azimuth[covered]
    unit = np.c_[np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    semi_axes = np.array([0.108, 0.124, 0.118])
    normal = unit / semi_axes
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    across = np.c_[-np.sin(azimuth), np.cos(azimuth), np.zeros(160)]
    position = unit * semi_axes + [0, 0.012, 0.047]
    places = np.c_[position, across, np.cross(normal, across), normal]
    names = [f"MEG{number:03d}" for number in range(1, 161)]
    # MNE files axial gradiometers, which measure in tesla, under "mag".
    return _helmet(names, ["mag"] * 160, [FIFF.FIFFV_COIL_KIT_GRAD] * 160, places, sfreq)


def _helmet(
    names: list[str], types: list[str], coils: list[int], places: np.ndarray, sfreq: float
) -> mne.Info:
    info = mne.create_info([*names, "VEOG", "ECG"], sfreq, [*types, "eog", "ecg"], verbose="error")
    for channel, coil, place in zip(info["chs"], coils, places, strict=False):
        channel["coil_type"] = coil
        channel["loc"][:] = place
    info["dev_head_t"] = mne.Transform("meg", "head")
    return info
