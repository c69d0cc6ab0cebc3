"""Brain regions at points given in MNI millimetres: from a NIfTI atlas, or by geometry."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from mne.transforms import apply_trans
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing

Regions = dict[str, NDArray[np.intp]]

# Rough centres in the right hemisphere. A point belongs to the nearest one on its side.
_CENTRES = {
    "frontal_pole": (20, 58, 10),
    "frontal_orbital": (22, 36, -16),
    "frontal_inferior": (48, 28, 8),
    "frontal_middle": (36, 30, 38),
    "frontal_medial": (8, 34, 34),
    "central_premotor": (18, 4, 60),
    "central_superior": (14, -30, 68),
    "central_middle": (42, -20, 54),
    "central_inferior": (56, -6, 26),
    "parietal_superior": (28, -60, 56),
    "parietal_inferior": (52, -50, 36),
    "parietal_medial": (8, -54, 34),
    "occipital_superior": (24, -86, 28),
    "occipital_lateral": (42, -78, 4),
    "occipital_medial": (12, -88, -2),
    "temporal_anterior": (42, 6, -28),
    "temporal_superior": (58, -30, 0),
    "temporal_inferior": (48, -44, -20),
    "temporal_medial": (24, -26, -14),
    "deep": (20, -4, 12),
    "cerebellum_lateral": (36, -66, -38),
    "cerebellum_medial": (12, -56, -34),
}
# The 27 regions of AAL that Sen et al. left out, and the built-in ones over the motor strip.
_MOTOR = re.compile(
    r"(Precentral|Frontal_Sup|Frontal_Sup_2|Frontal_Mid|Frontal_Mid_2|Frontal_Inf_Oper"
    r"|Rolandic_Oper|Supp_Motor_Area|Cingul(um|ate)_(Mid|Post)|Calcarine|Cuneus|Postcentral"
    r"|Precuneus|Paracentral_Lobule|central_[a-z]+)_[LR]|Parietal_Sup_L"
)
_LOBES = {
    "frontal": "front|olfactory|rectus|ofc",
    "central": "central|precentral|postcentral|paracentral|rolandic|supp_motor",
    "parietal": "parietal|supramarginal|angular|precuneus",
    "occipital": "occipital|calcarine|cuneus|lingual|fusiform",
    "temporal": "temporal|heschl",
    "cerebellum": "cerebel|vermis",
    "limbic": "cingul|hippocamp|parahippocamp|amygdala|insula",
    "deep": "deep|caudate|putamen|pallidum|thal",
}
LOBES = (*_LOBES, "other")
# A region that falls between the grid's points takes the nearest one, if within this many mm.
_NEAR = 10.0


def motor_regions(names: Iterable[str]) -> list[str]:
    """Return those of AAL's or the built-in regions that are left out as motor-related."""
    return [name for name in names if _MOTOR.fullmatch(name)]


def lobe(region: str) -> str:
    """Return the lobe of an AAL or built-in region, or ``other``."""
    return next((k for k, start in _LOBES.items() if re.match(start, region.lower())), "other")


def geometric_regions(points: NDArray[np.float64]) -> Regions:
    """Divide points among 22 regions a hemisphere, whose names say roughly where they lie."""
    centres = np.array(list(_CENTRES.values()))
    mirrored = np.column_stack([np.abs(points[:, 0]), points[:, 1:]])
    nearest = np.linalg.norm(mirrored[:, None] - centres, axis=2).argmin(axis=1)
    # Half a millimetre keeps the points of the midline on one side, whatever the rounding.
    sides = {"L": points[:, 0] < -0.5, "R": points[:, 0] >= -0.5}
    return {
        f"{name}_{side}": np.flatnonzero((nearest == k) & on_side)
        for k, name in enumerate(_CENTRES)
        for side, on_side in sides.items()
    }


def labels_beside(atlas: Path) -> Path | None:
    """Return the list of names that lies beside an atlas, such as ``aal.nii.txt``."""
    stem = re.sub(r"\.(nii|img|hdr)(\.gz)?$", "", atlas.name)
    candidates = (atlas.with_name(stem + end) for end in (".nii.txt", ".txt", ".tsv", ".csv"))
    return next((file for file in candidates if file.is_file()), None)


def read_labels(path: Path, values: set[int]) -> dict[int, str]:
    """Read lines that hold a region's name and its value in the volume, in either order.

    Where lines hold several numbers, as AAL's do, the column that fits the volume counts.
    """
    columns: dict[int, dict[int, str]] = {}
    for line in path.read_text(encoding="utf-8-sig", errors="replace").splitlines():
        cells = re.split(r"[\t,;]", line) if re.search(r"[\t,;]", line) else line.split()
        cells = [cell.strip().strip('"') for cell in cells]
        words = [cell for cell in cells if cell and not re.fullmatch(r"[-+.\d]+", cell)]
        if words and not line.startswith("#"):
            for column, number in enumerate(cell for cell in cells if cell.isdecimal()):
                # An abbreviation may stand before the name, as in SPM's copy of AAL.
                columns.setdefault(column, {})[int(number)] = max(words[:2], key=len)
    best = max(columns.values(), key=lambda names: len(values & set(names)), default={})
    if not values & set(best):
        raise InputError(
            f"{path} names none of the atlas's values ({listing(sorted(values), 6)}). Set "
            "model.atlas_labels to a text file with lines such as '1 Precentral_L'."
        )
    return best


def _read_volume(path: Path) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    import nibabel
    from nibabel.filebasedimages import ImageFileError

    try:
        image: Any = nibabel.load(path)
        volume = np.asarray(nibabel.squeeze_image(image).dataobj)
    except (OSError, EOFError, ValueError, AttributeError, zlib.error, ImageFileError) as error:
        raise InputError(f"model.atlas={path} cannot be read as a NIfTI volume: {error}") from error
    volume = np.nan_to_num(volume)
    if volume.ndim != 3 or not volume.any() or np.abs(volume - volume.round()).max() > 1e-3:
        raise InputError(
            f"model.atlas={path} has shape {volume.shape} and values from {volume.min():g} to "
            f"{volume.max():g}. An atlas is one volume of whole numbers, with 0 for no region."
        )
    return volume.round().astype(np.int64), image.affine


def atlas_regions(points: NDArray[np.float64], atlas: Path, labels: Path | None = None) -> Regions:
    """Return the points in each region of a NIfTI volume of labels; some may have none."""
    volume, affine = _read_volume(atlas)
    voxels = np.argwhere(volume)
    values, members = np.unique(volume[volume != 0], return_inverse=True)
    sums = np.column_stack([np.bincount(members, axis) for axis in voxels.T])
    centres = apply_trans(affine, sums / np.bincount(members)[:, None])
    file = labels or labels_beside(atlas)
    names = read_labels(file, set(values.tolist())) if file else {}

    index = apply_trans(np.linalg.inv(affine), points).round().astype(int)
    inside = ((index >= 0) & (index < volume.shape)).all(axis=1)
    found = np.zeros(len(points), dtype=np.int64)
    found[inside] = volume[tuple(index[inside].T)]
    if not found.any():
        raise InputError(
            f"No source lies in a region of model.atlas={atlas}. It must be in MNI coordinates."
        )
    regions: Regions = {}
    for value, centre in zip(values.tolist(), centres, strict=True):
        rows = np.flatnonzero(found == value)
        distances = np.linalg.norm(points - centre, axis=1)
        if not len(rows) and distances.min() <= _NEAR:
            rows = distances.argmin(keepdims=True)
        name = names.get(value, f"region_{value}")
        regions[f"{name}_{value}" if name in regions else name] = rows
    return regions
