"""What the monitor reports: one row of its log."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One thing that happened at ``time``, in seconds on the signal's clock.

    ``kind`` is ``stimulus`` (with G), ``prediction``, ``threshold`` (calibration ended),
    ``marker`` (any other marker) or ``stream`` (a change of state, named by ``status``). For the
    first two, ``number`` counts stimuli from 1 and ``status`` is ``ok`` or why there is no value.
    """

    kind: str
    time: float
    number: int | None = None
    event: str = ""
    status: str = ""
    alpha_before: float = math.nan
    alpha_after: float = math.nan
    beta_before: float = math.nan
    beta_after: float = math.nan
    g: float = math.nan
    threshold: float = math.nan
    alert: bool = False
    predicted: str = ""
    probabilities: Mapping[str, float] = field(default_factory=dict)
    message: str = ""
