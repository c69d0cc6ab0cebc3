"""The ``model.`` keys that say which features a wavelet decoder takes from its trials."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError, check_choice, check_number, listing, suggestion
from bistable_dl.features.extraction import FeatureMap, Spectrum, blocks, usable_bands
from bistable_dl.features.power import Band, named_bands
from bistable_dl.features.sensors import motor_sensors, sensor_groups
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.features.beamformer import SourceSpace

FEATURES = ("global", "left", "right", "fused", "local", "welch", "source")
_PATHS = ("forward", "subjects_dir", "atlas", "atlas_labels")


@dataclass(frozen=True)
class Places:
    """The sensor groups or brain regions of one branch, as indices of channels or sources."""

    members: dict[str, Any]
    excluded: list[str]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class WaveletFeatures(Decoder):
    """Band power in sensor groups or brain regions.

    Parameters
    ----------
    features
        ``global``, ``left``, ``right``, ``fused``, ``local``, ``welch`` or ``source``.
    bands
        Names such as ``alpha``, or ``[low, high]`` in Hz.
    segment
        Seconds over which power is averaged; ``None`` is the whole trial.
    n_cycles
        Of each Morlet wavelet.
    log
        Take the logarithm of power.
    exclude
        ``motor``, ``None``, or a list of channels (of regions, for source features).
    clusters
        The number of sensor groups, for ``local`` and ``welch``.
    left_weight
        The left hemisphere's share, for ``fused``.
    grid
        Millimetres between sources in the template head.
    regularization
        The beamformer's diagonal loading, in mean sensor variances.
    forward, subjects_dir
        A ``-fwd.fif`` in place of the template head, and FreeSurfer's folder, which brings its
        sources into MNI space.
    atlas, atlas_labels
        A NIfTI volume of labels in MNI space in place of the built-in regions, and a file of the
        regions' names (default: the one beside the atlas).
    """

    features: str = "local"
    bands: Any = ("alpha", "beta", "low_gamma", "high_gamma")
    segment: float | None = 0.3
    n_cycles: float = 6.0
    log: bool = True
    exclude: str | Sequence[str] | None = "motor"
    clusters: int = 10
    left_weight: float = 0.5
    grid: float = 10.0
    regularization: float = 2.0
    forward: str | Path | None = None
    subjects_dir: str | Path | None = None
    atlas: str | Path | None = None
    atlas_labels: str | Path | None = None

    def __post_init__(self) -> None:
        check_choice("model.features", self.features, FEATURES)
        named_bands(self.bands, "model.bands")
        check_number("model.segment", self.segment, above=0, optional=True)
        check_number("model.n_cycles", self.n_cycles, at_least=1, at_most=100)
        check_choice("model.log", self.log, (True, False))
        if self.exclude not in ("motor", None) and not isinstance(self.exclude, list | tuple):
            raise InputError(
                f"model.exclude={self.exclude!r} must be motor, null, or a list of channels or "
                "regions, such as [C3,C4]."
            )
        check_number("model.clusters", self.clusters, at_least=1, integer=True)
        check_number("model.left_weight", self.left_weight, at_least=0, at_most=1)
        check_number("model.grid", self.grid, at_least=3, at_most=40)
        check_number("model.regularization", self.regularization, above=0)
        for key, path in self._paths().items():
            if not (path.is_dir() if key == "subjects_dir" else path.is_file()):
                kind = "folder" if key == "subjects_dir" else "file"
                raise InputError(f"model.{key}={path} is not a {kind}.")
        for key, needed in [("atlas_labels", "atlas"), ("subjects_dir", "forward")]:
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise InputError(f"model.{key} needs model.{needed}.")

    def _paths(self) -> dict[str, Path]:
        given = {key: getattr(self, key) for key in _PATHS}
        return {key: Path(str(p)).expanduser() for key, p in given.items() if p is not None}

    def _source_space(self) -> SourceSpace:
        from bistable_dl.features.beamformer import SourceSpace

        return SourceSpace(self.grid, **self._paths())

    def identity(self) -> dict[str, Any]:
        files = self._source_space().identity() if self.features == "source" else {}
        return super().identity() | dict.fromkeys(_PATHS) | plain(files)

    def branch_weights(self) -> dict[str, float]:
        """Return the feature set of each classifier, with its share in the fused probability."""
        if self.features == "fused":
            return {"left": self.left_weight, "right": 1 - self.left_weight}
        return {self.features: 1.0}

    def bands_at(self, sfreq: float) -> tuple[dict[str, Band], list[str]]:
        """Return the bands that this sampling rate can hold, and a note on the others."""
        return usable_bands(named_bands(self.bands, "model.bands"), sfreq)

    def spectrum(self, trials: Trials) -> Spectrum:
        bands = list(self.bands_at(trials.sfreq)[0].values())
        if self.features == "welch":
            return Spectrum(bands=bands, segment=None, welch=True)
        return Spectrum(bands=bands, segment=self.segment, n_cycles=self.n_cycles)

    def _named(self, known: Sequence[str], what: str) -> list[str]:
        names = [str(name) for name in self.exclude or ()]
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"model.exclude names {listing(unknown)}.{suggestion(unknown[0], known)} "
                f"The {what} are: {listing(known)}."
            )
        return names

    def places(self, trials: Trials, features: str) -> Places:
        """Return the places of one feature set. They depend on the sensors' geometry alone."""
        if features == "source":
            return self._regions(trials)
        motor, notes = self.exclude == "motor", []
        excluded = motor_sensors(trials.info) if motor else self._named(trials.ch_names, "channels")
        scale = "local" if features == "welch" else features
        groups = sensor_groups(trials.info, scale, self.clusters, excluded)
        if motor and excluded:
            notes.append(
                f"Left out {len(excluded)} of {trials.n_chans} sensors, over the motor cortex "
                f"({listing(excluded, 4)}); model.exclude=null keeps them."
            )
        return Places(groups, excluded, notes)

    def _regions(self, trials: Trials) -> Places:
        from bistable_dl.features.atlas import motor_regions

        head = self._source_space().head_model(trials.info)
        names, notes = list(head.regions), list(head.notes)
        if self.exclude == "motor":
            excluded = motor_regions(names)
            notes.append(
                f"Left out {len(excluded)} of {len(names)} regions as motor-related "
                f"({listing(excluded, 4)}); model.exclude=null keeps them."
                if excluded
                else "No region was left out: model.exclude=motor knows only AAL's names. List "
                "this atlas's motor regions in model.exclude."
            )
        else:
            excluded = self._named(names, "regions")
        kept = {k: rows for k, rows in head.regions.items() if len(rows) and k not in excluded}
        if not kept:
            raise InputError(f"model.exclude leaves none of the regions {listing(names, 8)}.")
        return Places(kept, excluded, notes)

    def notes(self, trials: Trials) -> list[str]:
        """Say which bands, sensors and regions are left out of these trials."""
        notes = [n for name in self.branch_weights() for n in self.places(trials, name).notes]
        return list(dict.fromkeys(self.bands_at(trials.sfreq)[1] + notes))

    def check(self, trials: Trials) -> None:
        self.notes(trials)

    def prepare(self, trials: Trials, cache: Path | None = None) -> Trials:
        notes = tuple(dict.fromkeys([*trials.provenance.notes, *self.notes(trials)]))
        if self.features != "source":
            trials = self.spectrum(trials).attach(trials, cache)
        noted = trials.with_columns()
        noted.provenance = dataclasses.replace(trials.provenance, notes=notes)
        return noted

    def feature_map(self, train: Trials, places: Places) -> tuple[FeatureMap, dict[str, Any]]:
        """Return the map and what to record of it. Only a beamformer looks at the signals."""
        details: dict[str, Any] = {"excluded": places.excluded}
        if self.features == "source":
            from bistable_dl.features.beamformer import covariance, region_filters

            head = self._source_space().head_model(train.info)
            weights = region_filters(
                head,
                list(places.members),
                train.info,
                covariance(blocks(train)),
                self.regularization,
            )
            details["regions"] = {
                name: head.points[rows].mean(axis=0).round(1).tolist()
                for name, rows in places.members.items()
            }
        else:
            weights = np.zeros((len(places.members), train.n_chans))
            for row, channels in zip(weights, places.members.values(), strict=True):
                row[channels] = 1 / len(channels)
        mixes = self.features == "source"
        spectrum = self.spectrum(train)
        return FeatureMap(spectrum=spectrum, weights=weights, mixes=mixes, log=self.log), details
