"""Morlet transforms and band power, on plain arrays. Nothing here imports torch."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.features.morlet import morlet_power as morlet_power
    from bistable_dl.features.morlet import morlet_transform as morlet_transform
    from bistable_dl.features.power import BANDS as BANDS
    from bistable_dl.features.power import band_power as band_power

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {"morlet": ["morlet_power", "morlet_transform"], "power": ["BANDS", "band_power"]}
)
