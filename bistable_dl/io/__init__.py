"""Finding recordings, and reading them with their events."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.io.discovery import find_sources as find_sources
    from bistable_dl.io.reading import recording_from_mne as recording_from_mne
    from bistable_dl.io.recording import ReadOptions as ReadOptions
    from bistable_dl.io.recording import Recording as Recording
    from bistable_dl.io.recording import Source as Source

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "discovery": ["find_sources"],
        "reading": ["recording_from_mne"],
        "recording": ["ReadOptions", "Recording", "Source"],
    },
)
