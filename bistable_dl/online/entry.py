"""What the monitor reports: one row of its log."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One thing that happened. Fields that do not apply to its ``kind`` are empty or NaN.

    Parameters
    ----------
    kind
        ``stimulus`` (with G), ``prediction``, ``threshold`` (calibration ended), ``marker`` (any
        other marker) or ``stream`` (a change of state).
    time
        Seconds on the signal's clock.
    number
        The stimulus that it is about, counted from 1.
    event
        The marker's name, or which stream changed.
    status
        ``ok``, why there is no value, or a stream's new state.
    alpha_before, alpha_after, beta_before, beta_after
        For how many seconds each rhythm dominated before and after the stimulus, summed over
        channels.
    g
        The alertness, averaged over the latest stimuli.
    threshold
        NaN until calibration has ended.
    alert
        Whether ``g`` is below the threshold.
    predicted
        The decoder's class.
    probabilities
        The decoder's probability of each class.
    message
        What a person should know, in a sentence.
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
