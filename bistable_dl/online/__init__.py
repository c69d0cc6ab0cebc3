"""The alertness monitor, for signals that arrive in chunks from an amplifier or a file."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.online.entry import Entry as Entry
    from bistable_dl.online.monitor import Monitor as Monitor
    from bistable_dl.online.monitor import MonitorSettings as MonitorSettings

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {"entry": ["Entry"], "monitor": ["Monitor", "MonitorSettings"]}
)
