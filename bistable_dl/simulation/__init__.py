"""The papers' four studies, simulated, and the Necker cube stimuli."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.simulation.attention import alertness as alertness
    from bistable_dl.simulation.bids import write_bids as write_bids
    from bistable_dl.simulation.imagery import meg_imagery as meg_imagery
    from bistable_dl.simulation.necker import necker_eeg as necker_eeg
    from bistable_dl.simulation.stimuli import necker_cube as necker_cube
    from bistable_dl.simulation.stimuli import presentation_schedule as presentation_schedule
    from bistable_dl.simulation.switch import meg_switch as meg_switch

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "attention": ["alertness"],
        "bids": ["write_bids"],
        "imagery": ["meg_imagery"],
        "necker": ["necker_eeg"],
        "stimuli": ["necker_cube", "presentation_schedule"],
        "switch": ["meg_switch"],
    },
)
