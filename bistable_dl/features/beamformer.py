"""One time course per brain region, from MNE's LCMV beamformer."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from numpy.typing import NDArray

from bistable_dl._cache.fingerprint import file_digest
from bistable_dl._cache.hashing import digest
from bistable_dl.errors import InputError, listing
from bistable_dl.features.atlas import Regions, atlas_regions, geometric_regions, labels_beside
from bistable_dl.io.channels import channel_positions, with_positions
from bistable_dl.preprocessing.scaling import type_factors

_TEMPLATE = Path(mne.__file__).parent / "data" / "fsaverage"
# FreeSurfer's published map from fsaverage's MNI305 to the MNI152 of atlases, in millimetres.
_MNI305_TO_152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
_FEWEST_SENSORS = 8


@dataclass(frozen=True)
class HeadModel:
    """A forward model on the sensors of ``info``, with its sources' MNI positions and regions."""

    info: mne.Info
    forward: mne.Forward
    points: NDArray[np.float64]
    regions: Regions
    notes: tuple[str, ...]


@dataclass(frozen=True)
class SourceSpace:
    """Where the sources and regions come from. The fields are the ``model.`` keys."""

    grid: float = 10.0
    forward: Path | None = None
    subjects_dir: Path | None = None
    atlas: Path | None = None
    atlas_labels: Path | None = None

    def identity(self) -> dict[str, Any]:
        """Name the files by their content."""
        labels = self.atlas_labels or (self.atlas and labels_beside(self.atlas))
        files = {"forward": self.forward, "atlas": self.atlas, "atlas_labels": labels}
        contents: dict[str, Any] = {k: file and file_digest(file) for k, file in files.items()}
        contents["subjects_dir"] = None
        if self.forward and self.subjects_dir:
            contents["subjects_dir"] = _to_mni305(_read_forward(self.forward), self.subjects_dir)
        return contents

    def head_model(self, info: mne.Info) -> HeadModel:
        """Return the model for these sensors. The last one is kept, since all folds need it."""
        sensors = [[c["ch_name"], c["coil_type"], c["loc"].tobytes().hex()] for c in info["chs"]]
        helmet = info["dev_head_t"] and info["dev_head_t"]["trans"]
        key = digest([self.identity(), self.grid, sensors, helmet])
        if key not in _LAST:
            model = self._build(info)
            _LAST.clear()
            _LAST[key] = model
        return _LAST[key]

    def _build(self, whole: mne.Info) -> HeadModel:
        notes = []
        if self.forward is None:
            info = _sensors(with_positions(whole), _placed(whole), "have a known position")
            forward = _template_forward(info, self.grid)
        else:
            forward = _read_forward(self.forward)
            # MNE writes "MEG 0111" or "MEG0111", depending on the system's age.
            spelling = {name.replace(" ", "").lower(): name for name in whole["ch_names"]}
            own = [spelling.get(n.replace(" ", "").lower(), n) for n in forward["sol"]["row_names"]]
            mne.rename_channels(forward["info"], dict(zip(forward.ch_names, own, strict=True)))
            forward["sol"]["row_names"] = own
            info = _sensors(whole, own, f"are in model.forward={self.forward}")
            forward = mne.pick_channels_forward(forward, info["ch_names"], verbose="error")
            if self.subjects_dir is None and _subject(forward) != "fsaverage":
                notes.append(
                    "The forward model's MRI coordinates were taken for MNI coordinates. Set "
                    "model.subjects_dir to use the subject's Talairach transform."
                )
        if unused := [name for name in whole["ch_names"] if name not in info["ch_names"]]:
            notes.append(f"The beamformer has no model of {listing(unused, 8)}; left out.")
        mri = apply_trans(invert_transform(forward["mri_head_t"]), forward["source_rr"])
        mni305 = apply_trans(_to_mni305(forward, self.subjects_dir), mri)
        points = apply_trans(_MNI305_TO_152, 1000 * mni305)
        if self.atlas is None:
            regions = geometric_regions(points)
        else:
            regions = atlas_regions(points, self.atlas, self.atlas_labels)
        if empty := [name for name, rows in regions.items() if not len(rows)]:
            notes.append(f"No source lies in {listing(empty, 8)}; left out.")
        return HeadModel(info, forward, points, regions, tuple(notes))


_LAST: dict[str, HeadModel] = {}


def _placed(info: mne.Info) -> list[str]:
    known = np.flatnonzero(np.isfinite(channel_positions(info)).all(axis=1))
    return [info["ch_names"][k] for k in known]


def _sensors(info: mne.Info, usable: Sequence[str], condition: str) -> mne.Info:
    """Return a bare ``Info`` of the usable sensors, in which EEG has an average reference."""
    types = info.get_channel_types()
    picks = [
        k
        for k, name in enumerate(info["ch_names"])
        if name in usable and types[k] in ("mag", "grad", "eeg")
    ]
    if len(picks) < _FEWEST_SENSORS:
        raise InputError(
            f"model.features=source needs at least {_FEWEST_SENSORS} EEG or MEG channels that "
            f"{condition}, and found {len(picks)} among {listing(info['ch_names'], 8)}."
        )
    names = [info["ch_names"][k] for k in picks]
    bare = mne.create_info(names, info["sfreq"], [types[k] for k in picks], verbose="error")
    for channel, k in zip(bare["chs"], picks, strict=True):
        channel.update({key: info["chs"][k][key] for key in ("coil_type", "loc", "coord_frame")})
    bare["dev_head_t"] = info["dev_head_t"]
    signal = mne.EvokedArray(np.zeros((len(picks), 1)), bare, verbose="error")
    if "eeg" in signal:
        signal.set_eeg_reference(projection=True, verbose="error")
    return signal.info


@cache
def inner_skull() -> NDArray[np.float64]:
    """Return points on the template's inner skull, in MNI millimetres."""
    file = _TEMPLATE / "fsaverage-inner_skull-bem.fif"
    return apply_trans(_MNI305_TO_152, 1000 * mne.read_bem_surfaces(file, verbose="error")[0]["rr"])


def _template_forward(info: mne.Info, grid: float) -> mne.Forward:
    """A grid inside fsaverage's inner skull, in the sphere that fits that skull best."""
    from scipy.spatial import ConvexHull

    skull = apply_trans(np.linalg.inv(_MNI305_TO_152), inner_skull())
    steps = [np.arange(np.ceil(a.min() / grid), a.max() / grid) * grid for a in skull.T]
    points = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, 3)
    # The hull is all but the surface itself, and testing against it is far quicker.
    for planes in np.array_split(ConvexHull(skull[::4]).equations, 64):
        points = points[(points @ planes[:, :3].T + planes[:, 3] < -5).all(axis=1)]
    normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
    space = mne.setup_volume_source_space(pos={"rr": points / 1000, "nn": normals}, verbose="error")

    to_mri = mne.read_trans(_TEMPLATE / "fsaverage-trans.fif", verbose="error")
    surface = apply_trans(invert_transform(to_mri), skull / 1000)
    design = np.column_stack([2 * surface, np.ones(len(surface))])
    centre = np.linalg.lstsq(design, (surface**2).sum(axis=1))[0][:3]
    radius = None
    if "eeg" in info.get_channel_types():
        # MNE's innermost layer has 0.9 of the radius, and drops the sources outside it.
        sources = apply_trans(invert_transform(to_mri), points / 1000)
        radius = float(np.linalg.norm(sources - centre, axis=1).max() + 0.001) / 0.9
    sphere = mne.make_sphere_model(centre, radius, verbose="error")
    return mne.make_forward_solution(info, to_mri, space, sphere, verbose="error")


def _read_forward(path: Path) -> mne.Forward:
    try:
        return mne.read_forward_solution(path, verbose="error")
    except Exception as error:  # MNE's reader fails in many ways on other kinds of file
        raise InputError(
            f"model.forward={path} cannot be read as an MNE forward solution (-fwd.fif): {error}"
        ) from error


def _subject(forward: mne.Forward) -> str | None:
    return forward["src"][0].get("subject_his_id")


def _to_mni305(forward: mne.Forward, subjects_dir: Path | None) -> NDArray[np.float64]:
    if subjects_dir is None:
        return np.eye(4)
    try:
        return mne.read_talxfm(_subject(forward), subjects_dir, verbose="error")["trans"]
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"model.subjects_dir={subjects_dir} must hold mri/orig.mgz and "
            f"mri/transforms/talairach.xfm of the forward model's subject, {_subject(forward)}: "
            f"{error}"
        ) from error


def covariance(blocks: Iterable[NDArray[Any]]) -> NDArray[np.float64]:
    """Return the channels' covariance over blocks of trials, each trial's mean removed."""
    total, count = np.zeros(()), 0
    for block in blocks:
        for trial in block:
            centred = trial - trial.mean(axis=1, keepdims=True, dtype=np.float64)
            total, count = total + centred @ centred.T, count + centred.shape[1]
    return total / count


def region_filters(
    head: HeadModel,
    regions: Sequence[str],
    info: mne.Info,
    data_covariance: NDArray[np.float64],
    regularization: float,
) -> NDArray[np.float64]:
    """Return ``(regions, channels of info)``: each region's first principal component."""
    picks = [info["ch_names"].index(name) for name in head.info["ch_names"]]
    types = info.get_channel_types()
    # Studies bring mixed sensor types to about 1, where volts and tesla are far below it.
    was_scaled = np.median(data_covariance.diagonal()) > 1e-6
    factors = (type_factors(types) if was_scaled else np.ones(len(types)))[picks].astype(float)
    physical = data_covariance[np.ix_(picks, picks)] / np.outer(factors, factors)
    if not physical.any():
        raise InputError("The training trials are flat, so no beamformer can be made of them.")
    kinds = set(head.info.get_channel_types())
    free = head.forward["source_ori"] == FIFF.FIFFV_MNE_FREE_ORI
    beamformer = mne.beamformer.make_lcmv(
        head.info,
        head.forward,
        mne.Covariance(physical, head.info["ch_names"], [], [], nfree=len(picks), verbose="error"),
        reg=regularization,
        noise_cov=mne.make_ad_hoc_cov(head.info, verbose="error") if len(kinds) > 1 else None,
        pick_ori="max-power" if free else None,
        weight_norm="unit-noise-gain",
        # MEG is blind, or nearly so, to a source's radial part.
        reduce_rank=free and "eeg" not in kinds,
        verbose="error",
    )
    identity = mne.EvokedArray(np.eye(len(picks)), head.info, verbose="error")
    weights = mne.beamformer.apply_lcmv(identity, beamformer, verbose="error").data
    values, vectors = np.linalg.eigh(physical)
    root = vectors * np.sqrt(values.clip(0))
    filters = np.zeros((len(regions), len(types)))
    for row, name in zip(filters, regions, strict=True):
        own = weights[head.regions[name]]
        mixed = own @ root
        # The leading eigenvector of the sources' covariance, from the smaller Gram matrix.
        if len(own) <= len(picks):
            component = np.linalg.eigh(mixed @ mixed.T)[1][:, -1]
        else:
            component = mixed @ np.linalg.eigh(mixed.T @ mixed)[1][:, -1]
        row[picks] = component @ own / np.linalg.norm(component) / factors
    return filters
