from .morlet import morlet_power as morlet_power
from .morlet import morlet_transform as morlet_transform
from .power import BANDS as BANDS
from .power import band_power as band_power
