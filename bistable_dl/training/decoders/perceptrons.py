"""The decoders built on the RMS network: ``rms_mlp``, ``shallow_mlp`` and ``timed_mlp``."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bistable_dl.errors import check_number
from bistable_dl.training.decoders.network import NetworkDecoder
from bistable_dl.training.settings import LM, OptimizerSettings
from bistable_dl.trials import Trials


@dataclass(frozen=True, kw_only=True)
class RMSDecoder(NetworkDecoder):
    """The network of Hramov et al. (2017); with one hidden layer, that of Kurkin et al. (2018).

    Parameters
    ----------
    hidden
        The width of each hidden layer.
    scaling, optimizer
        As in ``NetworkDecoder``, with the papers' defaults.
    """

    has_logits = is_worth_accelerating = False

    hidden: Sequence[int] | int = (19, 5)
    scaling: str = "unit_range"
    optimizer: OptimizerSettings = field(default_factory=LM)

    def __post_init__(self) -> None:
        super().__post_init__()
        for width in self.widths:
            check_number("model.hidden", width, at_least=1, integer=True)

    @property
    def widths(self) -> list[Any]:
        return list(self.hidden) if isinstance(self.hidden, list | tuple) else [self.hidden]

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"hidden": self.widths}

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        return {
            "architecture": "rms",
            "n_chans": trials.n_chans,
            "n_classes": len(trials.classes),
            "hidden": [int(width) for width in self.widths],
            "members": self.optimizer.n_kept if isinstance(self.optimizer, LM) else 1,
        }


@dataclass(frozen=True, kw_only=True)
class TimedDecoder(RMSDecoder):
    """The RMS network with ``cosines`` of time as further inputs, so it can tell early from late.

    Parameters
    ----------
    cosines
        How many of the slowest cosines of time join the channels.
    rate
        Signals are first averaged down to this many samples a second; ``None`` keeps them all.
    scaling
        As in ``NetworkDecoder``.
    """

    cosines: int = 8
    rate: float | None = 20.0
    scaling: str = "global"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("model.cosines", self.cosines, at_least=0, integer=True)
        check_number("model.rate", self.rate, above=0, optional=True)

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        return super().blueprint(trials) | {"n_chans": trials.n_chans + self.cosines}

    def input_settings(self, trials: Trials) -> dict[str, Any]:
        bins = None
        if self.rate is not None and self.rate < trials.sfreq:
            bins = max(1, round(trials.n_times * self.rate / trials.sfreq))
        return super().input_settings(trials) | {"bins": bins, "cosines": self.cosines}
