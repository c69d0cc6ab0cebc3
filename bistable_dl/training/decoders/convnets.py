"""Convolutional decoders. Lengths are set in seconds, and become samples at the data's rate."""

import csv
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError, check_number, suggestion
from bistable_dl.training.decoders.network import NetworkDecoder
from bistable_dl.training.settings import AdamW
from bistable_dl.trials import Trials


def _samples(seconds: float, trials: Trials, least: int = 1) -> int:
    return max(least, round(seconds * trials.sfreq))


def _braindecode(name: str, trials: Trials, options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "architecture": "braindecode",
        "name": name,
        "n_chans": trials.n_chans,
        "n_times": trials.n_times,
        "n_classes": len(trials.classes),
        "sfreq": trials.sfreq,
        "options": plain(options),
    }


def _too_short(trials: Trials, least: int, way_out: str) -> InputError:
    return InputError(
        f"Trials of {trials.n_times} samples ({trials.n_times / trials.sfreq:g} s) are too short "
        f"for this network, which needs {least}. Lengthen them with data.tmax, or {way_out}."
    )


def _check_several_channels(trials: Trials) -> None:
    if trials.n_chans < 2:
        raise InputError(
            "braindecode's shallow and deep networks need at least two channels, and there is "
            "one. Add to data.channels, or use model=eegnet_fast."
        )


@dataclass(frozen=True, kw_only=True)
class _MiniBatchDecoder(NetworkDecoder):
    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.optimizer, AdamW):
            raise InputError(
                f"optimizer={self.optimizer.name} cannot train this model: it needs the same loss "
                "from the same weights every time, which dropout and batch normalisation do not "
                "give. Use optimizer=adamw, or model=timed_mlp for a network that it can train."
            )


@dataclass(frozen=True, kw_only=True)
class EEGNetDecoder(_MiniBatchDecoder):
    """braindecode's EEGNet (Lawhern et al. 2018).

    ``filters`` temporal filters of ``kernel_seconds`` each feed ``depth`` spatial ones. The first
    pooling takes four samples, or as many more as bring the rate down to ``pooled_rate``.
    """

    filters: int = 8
    depth: int = 2
    kernel_seconds: float = 0.5
    pooled_rate: float = 32.0
    dropout: float = 0.25
    batch_norm_momentum: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("model.filters", self.filters, at_least=1, integer=True)
        check_number("model.depth", self.depth, at_least=1, integer=True)
        check_number("model.kernel_seconds", self.kernel_seconds, above=0)
        check_number("model.pooled_rate", self.pooled_rate, above=0)
        check_number("model.dropout", self.dropout, at_least=0, below=1)
        check_number("model.batch_norm_momentum", self.batch_norm_momentum, above=0, at_most=1)

    def _options(self, trials: Trials) -> dict[str, Any]:
        pool = min(_samples(1 / self.pooled_rate, trials, least=4), trials.n_times)
        return {
            "F1": self.filters,
            "D": self.depth,
            "kernel_length": _samples(self.kernel_seconds, trials),
            "pool1_kernel_size": pool,
            "pool2_kernel_size": min(8, trials.n_times // pool),
            "drop_prob": self.dropout,
            "batch_norm_momentum": self.batch_norm_momentum,
        }

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        return _braindecode("EEGNet", trials, self._options(trials))


@dataclass(frozen=True, kw_only=True)
class FastEEGNetDecoder(EEGNetDecoder):
    """EEGNet with its channels mixed before time is filtered; see ``models.FastEEGNet``."""

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        return {
            "architecture": "eegnet_fast",
            "n_chans": trials.n_chans,
            "n_times": trials.n_times,
            "n_classes": len(trials.classes),
            **self._options(trials),
        }


@dataclass(frozen=True, kw_only=True)
class ShallowConvNetDecoder(_MiniBatchDecoder):
    """braindecode's ShallowFBCSPNet, with the lengths of Schirrmeister et al. (2017) in seconds."""

    filters: int = 40
    kernel_seconds: float = 0.1
    pool_seconds: float = 0.3
    stride_seconds: float = 0.06
    dropout: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("model.filters", self.filters, at_least=1, integer=True)
        for name in ("kernel_seconds", "pool_seconds", "stride_seconds"):
            check_number(f"model.{name}", getattr(self, name), above=0)
        check_number("model.dropout", self.dropout, at_least=0, below=1)

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        _check_several_channels(trials)
        kernel = _samples(self.kernel_seconds, trials)
        if kernel > trials.n_times:
            raise _too_short(trials, kernel, "shorten model.kernel_seconds")
        pool = min(_samples(self.pool_seconds, trials), trials.n_times - kernel + 1)
        options = {
            "n_filters_time": self.filters,
            "n_filters_spat": self.filters,
            "filter_time_length": kernel,
            "pool_time_length": pool,
            "pool_time_stride": _samples(self.stride_seconds, trials),
            "drop_prob": self.dropout,
        }
        return _braindecode("ShallowFBCSPNet", trials, options)


@dataclass(frozen=True, kw_only=True)
class DeepConvNetDecoder(_MiniBatchDecoder):
    """braindecode's Deep4Net. Its four blocks start with ``filters`` filters, and double them.

    The published sizes need 1.8 s at 250 Hz. For fewer samples the pooling shrinks from three to
    two, and then the kernels shrink.
    """

    filters: int = 25
    kernel_seconds: float = 0.04
    dropout: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("model.filters", self.filters, at_least=1, integer=True)
        check_number("model.kernel_seconds", self.kernel_seconds, above=0)
        check_number("model.dropout", self.dropout, at_least=0, below=1)

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        def needed(kernel: int, pool: int) -> int:
            return pool**4 + (kernel - 1) * (1 + pool + pool**2 + pool**3)

        _check_several_channels(trials)
        wanted = _samples(self.kernel_seconds, trials, least=3)
        sizes = [(wanted, 3), *((kernel, 2) for kernel in range(wanted, 1, -1)), (3, 1)]
        fitting = [size for size in sizes if needed(*size) <= trials.n_times]
        if not fitting:
            raise _too_short(trials, needed(*sizes[-1]), "use model=eegnet_fast")
        kernel, pool = fitting[0]
        options = {
            "n_filters_time": self.filters,
            "n_filters_spat": self.filters,
            "filter_time_length": kernel,
            "pool_time_length": pool,
            "pool_time_stride": pool,
            "drop_prob": self.dropout,
        }
        for block in (2, 3, 4):
            options[f"n_filters_{block}"] = self.filters * 2 ** (block - 1)
            options[f"filter_length_{block}"] = kernel
        return _braindecode("Deep4Net", trials, options)


@cache
def _listed_models() -> list[str]:
    """Return braindecode's model names from its own table, without the seconds of importing it."""
    spec = importlib.util.find_spec("braindecode")
    if not spec or not spec.origin:
        return []
    table = Path(spec.origin).parent / "models" / "summary.csv"
    if not table.is_file():
        return []
    rows = csv.DictReader(table.read_text(encoding="utf-8-sig").splitlines())
    return sorted(row["Model"] for row in rows if row.get("Model"))


@dataclass(frozen=True, kw_only=True)
class BraindecodeDecoder(_MiniBatchDecoder):
    """Any braindecode classifier by ``name``. ``options`` are its constructor's own arguments."""

    name: str = "EEGITNet"
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (names := _listed_models()) and self.name not in names:
            raise InputError(
                f"model.name={self.name!r} is not a braindecode model."
                f"{suggestion(self.name, names)} Choose from: {', '.join(names)}."
            )
        if not isinstance(self.options, Mapping | None):
            raise InputError(
                f"model.options={self.options!r} must be a mapping, such as "
                "'model.options={drop_prob:0.5}'."
            )

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        from bistable_dl.io.channels import channel_positions

        positions = np.nan_to_num(channel_positions(trials.info)).tolist()
        channels = [
            {"ch_name": channel["ch_name"], "kind": int(channel["kind"]), "loc": position}
            for channel, position in zip(trials.info["chs"], positions, strict=True)
        ]
        return _braindecode(self.name, trials, self.options or {}) | {"channels": channels}

    def check(self, trials: Trials) -> None:
        from bistable_dl.models.catalogue import build_network
        from bistable_dl.training.lightning.isolation import seeded

        super().check(trials)
        with seeded(0):
            build_network(**self.blueprint(trials))
