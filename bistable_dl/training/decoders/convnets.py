"""Convolutional decoders. Lengths are set in seconds, and become samples at the data's rate."""

import csv
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError, check_number, suggestion
from bistable_dl.training.decoders.network import NetworkDecoder, describe_channels
from bistable_dl.training.settings import FirstOrder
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
class _ConvolutionalDecoder(NetworkDecoder):
    def __post_init__(self) -> None:
        super().__post_init__()
        if getattr(self, "dropout", 0) and not isinstance(self.optimizer, FirstOrder):
            raise InputError(
                f"optimizer={self.optimizer.name} cannot train this model: it needs the same loss "
                "from the same weights every time, which dropout does not give. Use "
                "optimizer=adamw, or optimizer=scg with model.dropout=0."
            )

    def libraries(self) -> tuple[str, ...]:
        return *super().libraries(), "braindecode.models"

    def warm_up(self) -> None:
        from bistable_dl.models.zoo import import_models

        import_models()
        super().warm_up()


@dataclass(frozen=True, kw_only=True)
class EEGNetDecoder(_ConvolutionalDecoder):
    """braindecode's EEGNet (Lawhern et al. 2018).

    Parameters
    ----------
    filters, depth
        Temporal filters, and the spatial ones that each of them feeds.
    kernel_seconds
        The length of a temporal filter.
    pooled_rate
        The first pooling takes four samples, or as many more as bring the rate down to this.
    dropout
        The share of units dropped in training.
    batch_norm_momentum
        How fast the running statistics follow the batches.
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

    is_worth_accelerating = False

    def libraries(self) -> tuple[str, ...]:
        return NetworkDecoder.libraries(self)

    def warm_up(self) -> None:
        NetworkDecoder.warm_up(self)

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        return {
            "architecture": "eegnet_fast",
            "n_chans": trials.n_chans,
            "n_times": trials.n_times,
            "n_classes": len(trials.classes),
            **self._options(trials),
        }


@dataclass(frozen=True, kw_only=True)
class ShallowConvNetDecoder(_ConvolutionalDecoder):
    """braindecode's ShallowFBCSPNet, with the lengths of Schirrmeister et al. (2017) in seconds.

    Parameters
    ----------
    filters
        Temporal filters, and as many spatial ones.
    kernel_seconds
        The length of a temporal filter.
    pool_seconds, stride_seconds
        Over how long, and how often, power is averaged.
    dropout
        The share of units dropped in training.
    """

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
class DeepConvNetDecoder(_ConvolutionalDecoder):
    """braindecode's Deep4Net. Its four blocks start with ``filters`` filters, and double them.

    The published sizes need 1.8 s at 250 Hz. For fewer samples the pooling shrinks from three to
    two, and then the kernels shrink.

    Parameters
    ----------
    filters
        In the first block.
    kernel_seconds
        The length of the temporal filters.
    dropout
        The share of units dropped in training.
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
class BraindecodeDecoder(_ConvolutionalDecoder):
    """Any braindecode classifier of whole trials.

    Parameters
    ----------
    name
        A class of ``braindecode.models``.
    options
        Its constructor's own arguments. Lengths there are in samples.
    """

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
        channels = describe_channels(trials)
        return _braindecode(self.name, trials, self.options or {}) | {"channels": channels}

    def check(self, trials: Trials) -> None:
        self.build(trials)
        super().check(trials)
