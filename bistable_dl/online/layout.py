"""What a stream says of its signal."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """A signal's channels and rate. ``scales`` turn its values into MNE's units, or are NaN."""

    ch_names: tuple[str, ...]
    ch_types: tuple[str, ...]
    sfreq: float
    scales: tuple[float, ...]
